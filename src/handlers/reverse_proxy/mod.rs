//! Forwards a request to an upstream, a director, an app or an instance of a service, and the response back. Bodies
//! stream and are never looked into.

mod settings;
mod ways;

use std::sync::Arc;

use axum::extract::Request;
use axum::response::Response;
use frontdoor_middleware::Refusal;
use frontdoor_middleware::app_wake::Wake;
use frontdoor_middleware::forwarded_headers::Client;
use frontdoor_middleware::route_match::{MatchedRoute, RequestPath};
use http::{Extensions, HeaderValue, header};

pub use self::settings::{ProxySettings, Target};
use super::mount::{Mount, upstream_target};
use super::versioned::{VersionedTarget, Wanted};
use super::websocket::{self, RelaySettings};
use super::{Resources, check_status, hop, set_headers};
use crate::apps::{App, NamedApps, Resolver, Visit};
use crate::director::Director;
use crate::drain::Drain;
use crate::refusals::not_found;
use crate::services::{Directory, Roster};
use crate::upstream::{Pool, PoolSettings, recycle};

pub(super) struct ReverseProxy {
    settings: Arc<ProxySettings>,
    /// Set on a `websocket` route, which takes nothing but handshakes and relays them by the message.
    relay: Option<RelaySettings>,
    /// Absent if no file defines the director or the app. The route stays, or its path would fall to another.
    way: Option<Way>,
    drain: Drain,
    mount: Option<Arc<Mount>>,
}

enum Way {
    Pool(Arc<Pool>),
    Director(Arc<Director>),
    App(Arc<App>),
    AnyApp(Resolver),
    Fleet(Arc<Directory>),
}

/// What is remembered of a request, to make sense of its response.
struct Prepared<'a> {
    way: &'a Way,
    visit: Option<Visit>,
    mount: Arc<Mount>,
    /// The `Host` that the upstream got, if that is not its own name.
    host: Option<HeaderValue>,
    is_handshake: bool,
}

impl ReverseProxy {
    pub fn new(
        settings: Arc<ProxySettings>,
        relay: Option<RelaySettings>,
        pool_defaults: &PoolSettings,
        resources: &Resources,
        directory: &Arc<Directory>,
        named_apps: &NamedApps<'_>,
    ) -> Self {
        let way = match &settings.target {
            Target::Upstream(destination, pool) => {
                Some(Way::Pool(resources.pools.get(destination, pool.over(pool_defaults))))
            }
            Target::Director(name) => resources.directors.get(name).map(Way::Director),
            Target::App(name) => resources.apps.get(name).map(Way::App),
            Target::AnyApp(settings) => {
                Some(Way::AnyApp(Resolver::new(settings.clone(), &resources.apps, named_apps)))
            }
            Target::Versioned(_) => Some(Way::Fleet(directory.clone())),
        };
        let mount = settings.prefix.as_ref().map(|prefix| Arc::new(Mount::new(prefix, &settings.base)));
        Self { settings, relay, way, drain: resources.drain.clone(), mount }
    }

    pub fn resolver(&self) -> Option<&Resolver> {
        if let Some(Way::AnyApp(resolver)) = &self.way { Some(resolver) } else { None }
    }

    pub fn versioned(&self) -> Option<(&VersionedTarget, &Directory)> {
        match (&self.settings.target, &self.way) {
            (Target::Versioned(target), Some(Way::Fleet(directory))) => Some((target, directory)),
            _ => None,
        }
    }

    /// For a versioned route: the instances of its service, and what the request wants of them.
    fn roster(&self, extensions: &mut Extensions) -> Option<(Arc<Roster>, Wanted)> {
        let (target, directory) = self.versioned()?;
        directory.fleet.roster(&target.service).zip(extensions.remove())
    }

    /// The app that the request is for, if this route leads to apps.
    fn app(&self, request: &Request) -> Result<Option<&Arc<App>>, Refusal> {
        match &self.way {
            Some(Way::App(app)) => Ok(Some(app)),
            Some(Way::AnyApp(resolver)) => {
                let resolved =
                    resolver.resolve(&RequestPath::read(request.uri().path())?, Some(request.headers()));
                resolved
                    .and_then(|resolved| resolved.app)
                    .map(Some)
                    .ok_or_else(|| not_found().caused_by("there is no such app"))
            }
            _ => Ok(None),
        }
    }

    /// A request that the handler is going to refuse wakes nothing.
    pub fn wake(&self, route: &MatchedRoute, request: &Request) -> Wake<Visit> {
        match self.app(request) {
            Ok(None) => Wake::NoApp,
            Ok(Some(_)) if self.relay.is_some() && !websocket::is_handshake(request) => Wake::NoApp,
            Ok(Some(app)) => app.visit(&self.settings.base, route.rest(request.uri())),
            Err(refusal) => Wake::Refused(refusal),
        }
    }

    pub fn plan(&self, route: &MatchedRoute, request: &mut Request) -> Result<String, Refusal> {
        let rest = self.settings.prefix.as_ref().map_or("", |_| route.rest(request.uri())).to_owned();
        let target = match (self.roster(request.extensions_mut()), self.app(request)?) {
            (Some((roster, wanted)), _) => {
                let (selection, url) = roster.explain(wanted.version?.as_ref());
                request.extensions_mut().insert(selection);
                url?
            }
            (_, Some(app)) => format!("app://{}", app.name),
            _ => self.settings.target.to_string(),
        };
        self.prepare(route, request)?;
        let path = if self.settings.hides_path { format!("/…{rest}") } else { request.uri().to_string() };
        Ok(format!("{target}{path}"))
    }

    pub async fn serve(&self, route: &MatchedRoute, mut request: Box<Request>) -> Result<Response, Refusal> {
        let prepared = self.prepare(route, &mut request)?;
        let (mut head, body) = request.into_parts();
        let mut response = match (prepared.way, &prepared.visit) {
            (Way::Director(director), _) => {
                Box::pin(self.balance(director, &prepared, &mut head, body)).await?
            }
            (Way::Fleet(_), _) => Box::pin(self.spread(&prepared, &mut head, body)).await?,
            (Way::Pool(pool), _) => self.forward(pool, &prepared, &mut head, body).await?,
            (_, visit) => {
                let visit = visit.as_ref().expect("the layer above has woken the app");
                Box::pin(self.forward(visit.door(), &prepared, &mut head, body))
                    .await
                    .inspect_err(|_| visit.doubt())?
            }
        };
        recycle(head.headers);
        if let Way::AnyApp(resolver) = prepared.way {
            response.headers_mut().append(header::VARY, resolver.settings.header.clone().into());
        }
        check_status(
            &response,
            prepared.is_handshake,
            self.settings.intercept_errors,
            &self.settings.target,
        )?;
        hop::clean_response(&mut response);
        Ok(response)
    }

    /// Turns the client's request into the upstream's.
    fn prepare(&self, route: &MatchedRoute, request: &mut Request) -> Result<Prepared<'_>, Refusal> {
        let way = self.way.as_ref().ok_or_else(|| {
            Refusal::unavailable("The service is unavailable.", 10)
                .caused_by(format_args!("no file defines {}", self.settings.target))
        })?;
        let is_handshake = websocket::is_handshake(request);
        if self.relay.is_some() && !is_handshake {
            return Err(websocket::upgrade_required());
        }
        let target = upstream_target(&self.settings.base, route.rest(request.uri()), request.uri())?;
        let mount = self
            .mount
            .clone()
            .unwrap_or_else(|| Arc::new(Mount::between(request.uri().path(), target.path())));
        *request.uri_mut() = target;
        hop::clean_request(request, is_handshake);

        let visit = matches!(way, Way::App(_) | Way::AnyApp(_))
            .then(|| request.extensions_mut().remove::<Visit>())
            .flatten();
        // A director or a fleet fills in the name of whatever it picks.
        let own_host = if let Way::Pool(pool) = way { Some(pool) } else { visit.as_ref().map(Visit::door) }
            .map(|pool| pool.host());
        let public_host =
            self.settings.preserve_host.then(|| request.extensions().get::<Client>()?.host()).flatten();
        let configured = self.settings.request_headers.iter().find(|(name, _)| name == header::HOST);
        let host = configured.map(|(_, host)| host).or(public_host.map(|host| host.header_value())).cloned();
        let headers = request.headers_mut();
        match (host.as_ref().or(own_host), way) {
            (Some(host), _) => _ = headers.insert(header::HOST, host.clone()),
            (None, Way::Director(_)) => {}
            (None, _) => _ = headers.remove(header::HOST),
        }
        // Behind an edge, a node's prefix is no part of any public URL.
        if !self.settings.target.is_behind_an_edge() {
            mount.announce(headers);
        }
        set_headers(headers, &self.settings.request_headers);
        let host = host.filter(|host| Some(host) != own_host);
        Ok(Prepared { way, visit, mount, host, is_handshake })
    }
}
