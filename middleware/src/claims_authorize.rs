//! Lets a request pass only if its [`Principal`] meets an [`Access`] rule: 401 with no valid token, 403
//! with one that falls short.
//!
//! ```
//! use axum::{Router, body::Body, extract::Request, routing::get};
//! use frontdoor_middleware::claims_authorize::{Access, ClaimsAuthorizeLayer};
//! use frontdoor_middleware::identity::Principal;
//! use tower::ServiceExt;
//!
//! # #[tokio::main(flavor = "current_thread")]
//! # async fn main() -> Result<(), Box<dyn std::error::Error>> {
//! let app = Router::new()
//!     .route("/", get("invoices"))
//!     .layer(ClaimsAuthorizeLayer::always(Access::anyone().with_claim("scope", Some("invoices:read"))));
//!
//! assert_eq!(app.clone().oneshot(Request::new(Body::empty())).await?.status(), 401);
//! let reader = Principal::from_claims(serde_json::json!({"scope": "invoices:read"}), &Default::default())?;
//! assert_eq!(app.oneshot(Request::get("/").extension(reader).body(Body::empty())?).await?.status(), 200);
//! # Ok(()) }
//! ```

use std::sync::Arc;

use axum::extract::Request;
use http::{HeaderValue, StatusCode, header};
use tower::Layer;

pub use crate::access::Access;
use crate::authenticate::TokenError;
use crate::guard::Guard;
use crate::identity::{Principal, Tenant};
use crate::route::MatchedRoute;
use crate::{Guarded, Refusal};

fn check(access: &Access, request: &Request) -> Result<(), Refusal> {
    if !access.needs_token() {
        return Ok(());
    }
    let extensions = request.extensions();
    match extensions.get::<Principal>() {
        Some(principal) => access.admit(principal, || extensions.get::<Tenant>().is_some()),
        None => Err(extensions.get::<TokenError>().map_or_else(token_missing, |error| error.0.clone())),
    }
}

fn token_missing() -> Refusal {
    Refusal::new(StatusCode::UNAUTHORIZED, "This needs a token: send Authorization: Bearer <token>.")
        .with_header(header::WWW_AUTHENTICATE, HeaderValue::from_static("Bearer"))
}

/// See the [module](self).
#[derive(Clone, Debug)]
pub struct ClaimsAuthorizeLayer {
    always: Option<Arc<Access>>,
}

impl ClaimsAuthorizeLayer {
    /// Applies the rule of each request's [`MatchedRoute`]. A request with no route passes.
    pub fn per_route() -> Self {
        Self { always: None }
    }

    /// Applies `access` to every request, and the rule of its route too if it has one.
    pub fn always(access: Access) -> Self {
        Self { always: Some(Arc::new(access)) }
    }
}

impl<S> Layer<S> for ClaimsAuthorizeLayer {
    type Service = Guarded<Self, S>;

    fn layer(&self, inner: S) -> Self::Service {
        Guarded::new(self.clone(), inner)
    }
}

impl Guard for ClaimsAuthorizeLayer {
    const NAME: &str = "ClaimsAuthorize";

    fn admit(&self, request: &mut Request) -> Result<(), Refusal> {
        let route = request.extensions().get::<MatchedRoute>();
        let further = route.map_or(&[][..], |route| &route.further_access);
        let rules = [self.always.as_deref(), route.map(|route| &route.policy().access)];
        rules.into_iter().flatten().try_for_each(|access| check(access, request))?;
        further.iter().try_for_each(|access| check(access, request))
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;
    use crate::testing::{get, principal, route, through, with};

    async fn status(access: Access, request: Request) -> u16 {
        let request = with(request, route(|policy| policy.access = access));
        through(&ClaimsAuthorizeLayer::per_route(), request)
            .await
            .map_or_else(|r| r.status().as_u16(), |_| 200)
    }

    #[tokio::test]
    async fn any_requirement_needs_a_token() {
        assert_eq!(status(Access::anyone(), with(get("/", &[]), TokenError::invalid("Bad."))).await, 200);
        let any = Access::anyone;
        for access in [any().with_token(), any().with_tenant(), any().with_claim("a", None)] {
            assert_eq!(status(access, get("/", &[])).await, 401);
        }
        assert_eq!(
            status(any().with_token(), with(get("/", &[]), TokenError::unavailable("Later."))).await,
            503
        );
        assert_eq!(status(any().with_tenant(), with(get("/", &[]), principal(json!({})))).await, 403);
    }

    #[tokio::test]
    async fn claims_match_as_whole_entries() {
        let claims = json!({
            "scp": "read:all", "role": "super admin", "groups": ["a", "b"], "level": 3,
            "realm": {"roles": ["ops"]}, "yes": true, "no": false, "nil": null, "blank": "", "none": [],
        });
        for (name, value, expected) in [
            ("scope", Some("read:all"), 200),
            ("scope", Some("read"), 403),
            ("read:all", None, 200),
            ("role", Some("super admin"), 200),
            ("role", Some("admin"), 403),
            ("groups", Some("b"), 200),
            ("level", Some("3"), 200),
            ("realm.roles", Some("ops"), 200),
            ("yes", None, 200),
            ("no", None, 403),
            ("nil", None, 403),
            ("blank", None, 403),
            ("none", None, 403),
        ] {
            let access = Access::anyone().with_claim("yes", Some("true")).with_claim(name, value);
            assert_eq!(
                status(access, with(get("/", &[]), principal(claims.clone()))).await,
                expected,
                "{name}"
            );
        }
    }
}
