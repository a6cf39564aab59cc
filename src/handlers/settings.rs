//! What the configuration says of a route's handler.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use http::{HeaderName, HeaderValue};

use super::{MicroserviceSettings, ProxySettings, RelaySettings, Target, VersionedTarget};

/// For a route that sets none.
pub const DEFAULT_TIMEOUT: Duration = Duration::from_secs(30);

#[derive(Debug)]
pub struct HandlerSettings {
    pub action: Action,
    pub response_headers: Vec<(HeaderName, HeaderValue)>,
    pub compress: bool,
}

#[derive(Debug)]
pub enum Action {
    Proxy(Arc<ProxySettings>),
    Relay(Arc<ProxySettings>, RelaySettings),
    Microservice(Arc<MicroserviceSettings>),
    Folder(PathBuf),
    File(PathBuf),
}

impl Action {
    pub fn target(&self) -> Option<&Target> {
        if let Self::Proxy(proxy) | Self::Relay(proxy, _) = self { Some(&proxy.target) } else { None }
    }

    pub fn named_app(&self) -> Option<&str> {
        if let Some(Target::App(name)) = self.target() { Some(name) } else { None }
    }

    pub fn versioned(&self) -> Option<&VersionedTarget> {
        if let Some(Target::Versioned(target)) = self.target() { Some(target) } else { None }
    }

    /// What the route sets on the request.
    pub fn request_headers(&self) -> &[(HeaderName, HeaderValue)] {
        match self {
            Self::Proxy(proxy) | Self::Relay(proxy, _) => &proxy.request_headers,
            Self::Microservice(service) => &service.request_headers,
            Self::Folder(_) | Self::File(_) => &[],
        }
    }
}
