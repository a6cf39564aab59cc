//! How a prepared request is sent: to one pool, through a director, or to a fleet.

use std::sync::Arc;

use axum::body::Body;
use axum::response::Response;
use frontdoor_middleware::Refusal;
use http::request::Parts;
use http::{Extensions, header};

use super::{Prepared, ReverseProxy};
use crate::director::{Answer, Director};
use crate::handlers::websocket::Handshake;
use crate::handlers::wish::X_SERVICE_VERSION;
use crate::handlers::{DEFAULT_TIMEOUT, Mount, Part, VersionInPath};
use crate::refusals::not_found;
use crate::services::Sending;
use crate::upstream::Pool;

impl ReverseProxy {
    pub(super) async fn forward(
        &self,
        pool: &Arc<Pool>,
        prepared: &Prepared<'_>,
        head: &mut Parts,
        body: Body,
    ) -> Result<Response, Refusal> {
        let (timeout, destination) = (self.settings.timeout.unwrap_or(DEFAULT_TIMEOUT), pool.destination());
        let mut response = if prepared.is_handshake {
            let handshake = Handshake::take_from(head, self.relay).during(prepared.visit.clone());
            let (response, tunnel) =
                Box::pin(pool.upgrade(head, timeout)).await.map_err(|error| error.refusal(destination))?;
            handshake.complete(&response, tunnel, destination, &self.drain).map(|()| response)?
        } else {
            // Freed now, their memory is still in the processor's cache for the next request.
            head.extensions = Extensions::new();
            pool.send(head, body, timeout).await.map_err(|error| error.refusal(destination))?
        };
        if self.settings.rewrite_location {
            prepared.mount.map_location(response.headers_mut(), Some(destination), prepared.host.as_ref());
        }
        Ok(response)
    }

    pub(super) async fn balance(
        &self,
        director: &Arc<Director>,
        prepared: &Prepared<'_>,
        head: &mut Parts,
        body: Body,
    ) -> Result<Response, Refusal> {
        let handshake = prepared.is_handshake.then(|| Handshake::take_from(head, self.relay));
        let (timeout, has_own_host) = (self.settings.timeout, prepared.host.is_some());
        let Answer { mut response, tunnel, origin } =
            director.send(head, body, timeout, has_own_host, prepared.is_handshake).await?;
        let (destination, base) = origin.destination_and_base();
        if let Some(handshake) = handshake {
            handshake.complete(&response, tunnel, destination, &self.drain)?;
        }
        if self.settings.rewrite_location && response.headers().contains_key(header::LOCATION) {
            prepared.mount.below(base).map_location(
                response.headers_mut(),
                Some(destination),
                head.headers.get(header::HOST),
            );
        }
        Ok(response)
    }

    pub(super) async fn spread(
        &self,
        prepared: &Prepared<'_>,
        head: &mut Parts,
        body: Body,
    ) -> Result<Response, Refusal> {
        let (roster, wanted) = self.roster(&mut head.extensions).ok_or_else(not_found)?;
        let (wish, is_handshake) = (wanted.version?, prepared.is_handshake);
        let timeout = wanted.timeout.or(self.settings.timeout).unwrap_or(DEFAULT_TIMEOUT);
        let handshake = is_handshake.then(|| Handshake::take_from(head, self.relay));
        let answer = roster.send(Sending { head, wish: wish.as_ref(), timeout, is_handshake }, body).await?;
        let mut response = answer.response;
        if let Some(handshake) = handshake {
            handshake.complete(&response, answer.tunnel, answer.destination, &self.drain)?;
        }
        let (headers, host) = (response.headers_mut(), prepared.host.as_ref());
        if self.settings.rewrite_location && headers.contains_key(header::LOCATION) {
            prepared.mount.below(answer.base).map_location(headers, Some(answer.destination), host);
            if let Some(version) = head.extensions.get::<VersionInPath>() {
                Mount::new(&version.prefix(), "").map_location(headers, None, host);
            }
        }
        if self.versioned().is_some_and(|(target, _)| target.part == Part::Edge)
            && roster.has_several_versions()
        {
            headers.append(header::VARY, X_SERVICE_VERSION.into());
        }
        Ok(response)
    }
}
