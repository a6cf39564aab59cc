//! The order of the layers, outermost first.

use std::sync::Arc;

use axum::Router;
use frontdoor_middleware::app_wake::{AppWakeLayer, Sleepers};
use frontdoor_middleware::claims_authorize::Access;
use frontdoor_middleware::{
    authenticate::AuthenticateLayer, claims_authorize::ClaimsAuthorizeLayer, cors::CorsLayer,
    dpop::DpopLayer, error_pages::ErrorPagesLayer, forwarded_headers::ForwardedHeadersLayer,
    identity_strip::IdentityStripLayer, payload_limit::PayloadLimitLayer, request_log::RequestLogLayer,
    route_dispatch::RouteDispatchLayer, route_dispatch::RouteHandlers, route_match::RouteMatchLayer,
    spa_fallback::SpaFallbackLayer, tenant_select::TenantSelectLayer,
};
use tower::ServiceBuilder;

use crate::meters::Meters;
use crate::server::App;
use crate::snapshot::Snapshot;
use crate::unrouted::Unrouted;

/// The stack for one snapshot. `explain` builds the same one around handlers that send nothing.
pub fn build<H>(snapshot: &Snapshot, meters: &Meters, request_log: RequestLogLayer, handlers: Arc<H>) -> App
where
    H: RouteHandlers<Future: Send> + Sleepers + Send + Sync + 'static,
{
    let (config, settings) = (&snapshot.config, &snapshot.config.settings);
    let (identity, names) = (&settings.identity, &settings.identity.headers);
    let approved = identity.passthrough_prefixes.clone();
    let proofs = meters.proofs(identity.proofs);
    let stack = ServiceBuilder::new()
        // Everything below relies on the client's real address, scheme and host.
        .layer(ForwardedHeadersLayer::trusting(settings.forwarders()))
        // Above the error pages, so that it sees every outcome.
        .layer(request_log)
        .layer(ErrorPagesLayer::with_pages(config.pages.clone()))
        // The policies below are per route.
        .layer(RouteMatchLayer::new(Arc::new(snapshot.routing())))
        // A preflight has no token, and a page must be able to read a 401 or a 429.
        .layer(CorsLayer::per_route())
        // A flood of bad tokens costs no signature checks.
        .layer(meters.limits_by_address(&config.table))
        // Nothing below sees an identity that the client made up.
        .layer(IdentityStripLayer::new(names.clone()).approving_passthrough(approved))
        .layer(AuthenticateLayer::new(snapshot.verifier.clone()))
        .layer(DpopLayer::new(Arc::new(proofs)))
        .layer(TenantSelectLayer::new(names.clone()).allow_override(identity.tenant_override))
        .layer(ClaimsAuthorizeLayer::per_route())
        // Only a caller who was admitted can use up a tenant's rate, or everyone's room for bodies.
        .layer(meters.limits_by_identity(&config.table))
        .layer(PayloadLimitLayer::new(settings.payload_limits, meters.body_bytes.clone()))
        // A request that is refused wakes nothing.
        .layer(AppWakeLayer::new(handlers.clone()))
        // Below authorization, so that a protected app's shell is protected too.
        .layer(SpaFallbackLayer::per_route())
        .layer(RouteDispatchLayer::new(handlers))
        .service(Unrouted::of(config));
    App::new(stack)
}

/// The layers of the stack that it takes to ask for a valid token, around a system path.
pub fn for_holders_of_a_token(router: Router<Arc<Snapshot>>, snapshot: &Snapshot) -> Router<Arc<Snapshot>> {
    let settings = &snapshot.config.settings;
    let proofs = snapshot.state.meters.proofs(settings.identity.proofs);
    let layers = ServiceBuilder::new()
        .layer(ForwardedHeadersLayer::trusting(settings.forwarders()))
        .layer(AuthenticateLayer::new(snapshot.verifier.clone()))
        .layer(DpopLayer::new(Arc::new(proofs)))
        .layer(ClaimsAuthorizeLayer::always(Access::anyone().with_token()));
    router.route_layer(layers)
}
