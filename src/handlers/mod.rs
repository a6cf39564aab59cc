//! What serves a request once its route is known and its caller is admitted.

mod compression;
mod hop;
mod microservice;
mod mount;
mod reverse_proxy;
mod settings;
mod static_files;
mod versioned;
mod websocket;
mod wish;

use std::fmt::Display;
use std::path::PathBuf;
use std::sync::Arc;

use axum::extract::Request;
use axum::response::{IntoResponse, Response};
use frontdoor_middleware::Refusal;
use frontdoor_middleware::app_wake::{Sleepers, Wake};
use frontdoor_middleware::route_dispatch::RouteHandlers;
use frontdoor_middleware::route_match::{MatchedRoute, Rest, RouteQuery};
use futures_util::future::BoxFuture;
use http::{HeaderMap, HeaderName, HeaderValue, StatusCode, header};

use self::compression::Accepted;
pub use self::hop::{clean_response, is_hop_by_hop};
use self::microservice::Microservice;
pub use self::microservice::MicroserviceSettings;
pub use self::mount::{Mount, upstream_target};
use self::reverse_proxy::ReverseProxy;
pub use self::reverse_proxy::{ProxySettings, Target};
pub use self::settings::{Action, DEFAULT_TIMEOUT, HandlerSettings};
pub use self::static_files::FileCache;
use self::static_files::StaticFiles;
use self::versioned::version_after_service;
pub use self::versioned::{Part, VersionedTarget};
pub use self::websocket::RelaySettings;
pub use self::wish::VersionInPath;
use crate::apps::{Apps, NamedApps, Visit};
use crate::director::Directors;
use crate::drain::Drain;
use crate::refusals::{no_valid_response, not_found};
use crate::services::Directory;
use crate::state_dir::StateDir;
use crate::upstream::{PoolSettings, Pools};

/// What handlers share, across reloads too.
#[derive(Clone)]
pub struct Resources {
    pub pools: Arc<Pools>,
    pub directors: Arc<Directors>,
    pub apps: Arc<Apps>,
    pub files: Arc<FileCache>,
    pub drain: Drain,
}

impl Resources {
    pub fn new(state_dir: &StateDir) -> Self {
        let (pools, apps, files, drain) = Default::default();
        Self { pools, directors: Directors::new(state_dir), apps, files, drain }
    }
}

/// A handler for each route, by id.
pub struct Handlers(Vec<Handler>);

struct Handler {
    kind: Kind,
    response_headers: Option<Arc<[(HeaderName, HeaderValue)]>>,
    compress: bool,
}

#[derive(Clone)]
enum Kind {
    Proxy(Arc<ReverseProxy>),
    Microservice(Arc<Microservice>),
    Static(Arc<StaticFiles>),
}

/// What a handler would do with a request.
pub enum Plan {
    /// Send the request, as it now stands, to this URL.
    Forward(String),
    /// The same, to a service that has dialled in.
    Call {
        url: String,
        endpoint: String,
    },
    Serve(PathBuf),
}

impl Handlers {
    pub fn new<'a>(
        routes: impl Iterator<Item = &'a HandlerSettings> + Clone,
        pool_defaults: &PoolSettings,
        resources: &Resources,
        directory: &Arc<Directory>,
    ) -> Self {
        let mut named_apps = NamedApps::default();
        for target in routes.clone().filter_map(|route| route.action.target()) {
            match target {
                Target::App(name) => _ = named_apps.as_target.insert(name),
                Target::AnyApp(resolver) => named_apps.as_default.extend(resolver.named_default()),
                _ => {}
            }
        }
        let proxy = |settings: &Arc<ProxySettings>, relay| {
            let proxy =
                ReverseProxy::new(settings.clone(), relay, pool_defaults, resources, directory, &named_apps);
            Kind::Proxy(proxy.into())
        };
        let handler = |settings: &HandlerSettings| {
            let kind = match &settings.action {
                Action::Proxy(settings) => proxy(settings, None),
                Action::Relay(settings, relay) => proxy(settings, Some(*relay)),
                Action::Microservice(settings) => Kind::Microservice(
                    Microservice { settings: settings.clone(), directory: directory.clone() }.into(),
                ),
                Action::Folder(root) => {
                    Kind::Static(StaticFiles::folder(root, resources.files.clone()).into())
                }
                Action::File(path) => Kind::Static(StaticFiles::one(path, resources.files.clone()).into()),
            };
            let response_headers = Some(&settings.response_headers[..]).filter(|all| !all.is_empty());
            Handler { kind, response_headers: response_headers.map(Arc::from), compress: settings.compress }
        };
        Self(routes.map(handler).collect())
    }

    /// For a route that may decline: the handler's part of the path, or `None` if it finds no app or no version.
    pub fn rest_if_taken(&self, id: usize, query: &RouteQuery<'_>) -> Option<Rest> {
        let Kind::Proxy(proxy) = &self.0[id].kind else { return None };
        match proxy.resolver() {
            Some(resolver) => Some(Rest::From(resolver.resolve(query.path, query.headers)?.rest_from)),
            None => Some(version_after_service(query.path)?.1),
        }
    }

    /// Adds to a match what depends on more than its route.
    pub fn narrow(&self, route: &mut MatchedRoute, request: &mut Request) -> Result<(), Refusal> {
        match &self.0[route.policy().id].kind {
            Kind::Microservice(service) => service.narrow(route, request),
            Kind::Proxy(proxy) if let Some((target, directory)) = proxy.versioned() => {
                target.narrow(directory, route, request)?
            }
            _ if request.extensions().get::<VersionInPath>().is_some() => {
                return Err(not_found().caused_by("the route has no versions"));
            }
            _ => {}
        }
        Ok(())
    }

    /// Does all that the route's handler would do to the request, short of serving it.
    pub fn plan(&self, route: &MatchedRoute, request: &mut Request) -> Result<Plan, Refusal> {
        match &self.0[route.policy().id].kind {
            Kind::Proxy(proxy) => proxy.plan(route, request).map(Plan::Forward),
            Kind::Microservice(service) => service.plan(route, request),
            Kind::Static(files) => files.plan(route, request.method(), request.uri()).map(Plan::Serve),
        }
    }
}

impl Sleepers for Handlers {
    type Visit = Visit;

    fn wake(&self, request: &Request) -> Wake<Visit> {
        match request.extensions().get::<MatchedRoute>().map(|route| (route, &self.0[route.policy().id].kind))
        {
            Some((route, Kind::Proxy(proxy))) => proxy.wake(route, request),
            _ => Wake::NoApp,
        }
    }
}

impl RouteHandlers for Handlers {
    type Future = BoxFuture<'static, Response>;

    fn handle(&self, route: MatchedRoute, request: Request) -> Self::Future {
        let handler = &self.0[route.policy().id];
        let (headers, accepted) =
            (handler.response_headers.clone(), handler.compress.then(|| Accepted::by(&request)));
        let finish = move |outcome: Result<Response, Refusal>| {
            let mut response = outcome.into_response();
            set_headers(response.headers_mut(), headers.as_deref().unwrap_or_default());
            match accepted {
                Some(accepted) => accepted.compress(response),
                None => response,
            }
        };
        // Each nested future would otherwise keep room for a copy of its own.
        let request = Box::new(request);
        match handler.kind.clone() {
            Kind::Proxy(proxy) => Box::pin(async move { finish(proxy.serve(&route, request).await) }),
            Kind::Microservice(service) => {
                Box::pin(async move { finish(service.serve(&route, request).await) })
            }
            Kind::Static(files) => {
                Box::pin(async move { finish(files.serve(&route, request.into_parts().0, accepted).await) })
            }
        }
    }
}

/// Refuses a status that cannot be passed on, and the errors that the route wants the gateway's pages for.
fn check_status(
    response: &Response,
    is_handshake: bool,
    intercepts: bool,
    from: &impl Display,
) -> Result<(), Refusal> {
    let status = response.status();
    let refusal = if status.is_informational() && !is_handshake {
        no_valid_response()
    } else if intercepts && status == StatusCode::NOT_FOUND {
        not_found()
    } else if intercepts && status.is_server_error() {
        let refusal = Refusal::new(status, "The service failed.");
        match response.headers().get(header::RETRY_AFTER) {
            Some(delay) => refusal.with_header(header::RETRY_AFTER, delay.clone()),
            None => refusal,
        }
    } else {
        return Ok(());
    };
    Err(refusal.caused_by(format_args!("{from} answered {status}")))
}

/// Applies a route's headers. Each replaces what was there, but a cookie is added and an empty value removes.
fn set_headers(headers: &mut HeaderMap, configured: &[(HeaderName, HeaderValue)]) {
    for (name, value) in configured {
        if value.is_empty() {
            headers.remove(name);
        } else if name == header::SET_COOKIE {
            headers.append(name, value.clone());
        } else {
            headers.insert(name, value.clone());
        }
    }
}
