use std::fmt;
use std::str::FromStr;
use std::time::Duration;

use http::{HeaderMap, HeaderName, HeaderValue, Method, StatusCode, header};

use crate::Refusal;
use crate::forwarded_headers::Host;
use crate::header_text::{entries, remove_where};

/// The gateway's own headers, which a page needs to make sense of a refusal.
const ALWAYS_EXPOSED: &str = "x-request-id, www-authenticate, retry-after, x-ratelimit-limit, x-ratelimit-remaining, x-ratelimit-reset";

/// Which other sites may call, and how.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct CorsPolicy {
    /// The sites.
    pub origins: Vec<OriginPattern>,
    /// Without it, any method.
    pub methods: Option<Vec<Method>>,
    /// The request headers that a page may set. Without it, any.
    pub headers: Option<Vec<HeaderName>>,
    /// The response headers that a page may read, besides the usual ones.
    pub expose_headers: Vec<HeaderName>,
    /// Whether cookies may go along. Never for an origin that only `*` admits.
    pub credentials: bool,
    /// How long a browser may keep the answer to a preflight.
    pub max_age: Duration,
}

/// `https://app.example.com`, `https://*.example.com` or `*`.
#[derive(Clone, Debug, PartialEq)]
pub struct OriginPattern(Pattern);

#[derive(Clone, Debug, PartialEq)]
enum Pattern {
    Any,
    Exactly(String),
    /// What stands before and after the `*`.
    Subdomains(String, String),
}

/// Text that is not an origin.
#[derive(Debug)]
#[non_exhaustive]
pub struct BadOrigin;

impl fmt::Display for BadOrigin {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(
            "expected an origin such as https://app.example.com, https://*.example.com or *, with no path",
        )
    }
}

impl std::error::Error for BadOrigin {}

impl FromStr for OriginPattern {
    type Err = BadOrigin;

    fn from_str(text: &str) -> Result<Self, BadOrigin> {
        if text == "*" {
            return Ok(Self(Pattern::Any));
        }
        // As a browser would send it: in lower case, with no slash and no default port.
        let text = text.trim_end_matches('/').to_ascii_lowercase();
        let (scheme, host) = text.split_once("://").ok_or(BadOrigin)?;
        let host = match (scheme, host.rsplit_once(':')) {
            ("http", Some((name, "80"))) | ("https", Some((name, "443"))) => name,
            _ => host,
        };
        let is_scheme =
            !scheme.is_empty() && scheme.bytes().all(|b| b.is_ascii_alphanumeric() || b"+-.".contains(&b));
        match host.strip_prefix("*.") {
            Some(parent) if is_scheme && is_host(parent) => {
                Ok(Self(Pattern::Subdomains(format!("{scheme}://"), format!(".{parent}"))))
            }
            None if is_scheme && is_host(host) => Ok(Self(Pattern::Exactly(format!("{scheme}://{host}")))),
            _ => Err(BadOrigin),
        }
    }
}

fn is_host(text: &str) -> bool {
    HeaderValue::from_str(text).ok().and_then(Host::parse).is_some()
}

impl OriginPattern {
    /// Whether it is `*`.
    pub fn is_any(&self) -> bool {
        self.0 == Pattern::Any
    }

    fn names(&self, origin: &str) -> bool {
        match &self.0 {
            Pattern::Any => false,
            Pattern::Exactly(own) => own == origin,
            Pattern::Subdomains(scheme, parent) => origin
                .strip_prefix(scheme)
                .is_some_and(|host| host.len() > parent.len() && host.ends_with(parent) && is_host(host)),
        }
    }
}

impl CorsPolicy {
    /// Lets these sites call with any method and header, and without cookies.
    pub fn new(origins: Vec<OriginPattern>) -> Self {
        Self {
            origins,
            methods: None,
            headers: None,
            expose_headers: Vec::new(),
            credentials: false,
            max_age: Duration::from_secs(600),
        }
    }

    /// The value of `Access-Control-Allow-Origin` for this origin, if it may call.
    pub(crate) fn allow(&self, origin: &HeaderValue) -> Option<HeaderValue> {
        if origin.to_str().is_ok_and(|origin| self.origins.iter().any(|pattern| pattern.names(origin))) {
            return Some(origin.clone());
        }
        self.origins.iter().any(OriginPattern::is_any).then(|| HeaderValue::from_static("*"))
    }

    /// What a preflight is told, beyond what [`Self::mark`] adds.
    pub(crate) fn grant(&self, method: &Method, request: &HeaderMap) -> Result<HeaderMap, Refusal> {
        if self.methods.as_ref().is_some_and(|allowed| !allowed.contains(method)) {
            return Err(forbidden("Other sites may not use this method here."));
        }
        let asked = entries(request, header::ACCESS_CONTROL_REQUEST_HEADERS).map(HeaderName::from_bytes);
        let asked: Vec<_> = asked
            .collect::<Result<_, _>>()
            .map_err(|_| Refusal::bad_request("The preflight is malformed."))?;
        if self.headers.as_ref().is_some_and(|allowed| !asked.iter().all(|name| allowed.contains(name))) {
            return Err(forbidden("Other sites may not send one of these headers here."));
        }
        let mut granted = HeaderMap::new();
        granted.insert(header::ACCESS_CONTROL_ALLOW_METHODS, list([method.as_str()]));
        if !asked.is_empty() {
            granted.insert(header::ACCESS_CONTROL_ALLOW_HEADERS, list(asked.iter().map(HeaderName::as_str)));
        }
        granted.insert(header::ACCESS_CONTROL_MAX_AGE, self.max_age.as_secs().into());
        granted
            .insert(header::VARY, list(["access-control-request-method", "access-control-request-headers"]));
        Ok(granted)
    }

    /// The policy alone decides, so what an upstream says of CORS goes.
    pub(crate) fn mark(&self, response: &mut HeaderMap, allowed: Option<HeaderValue>) {
        remove_where(response, |name| name.starts_with("access-control-"));
        response.append(header::VARY, HeaderValue::from_static("origin"));
        let Some(allowed) = allowed else { return };
        if self.credentials && allowed != "*" {
            response.insert(header::ACCESS_CONTROL_ALLOW_CREDENTIALS, HeaderValue::from_static("true"));
        }
        response.insert(header::ACCESS_CONTROL_ALLOW_ORIGIN, allowed);
        let exposed = self.expose_headers.iter().map(HeaderName::as_str).chain([ALWAYS_EXPOSED]);
        response.insert(header::ACCESS_CONTROL_EXPOSE_HEADERS, list(exposed));
    }
}

fn list<'a>(tokens: impl IntoIterator<Item = &'a str>) -> HeaderValue {
    Vec::from_iter(tokens).join(", ").try_into().expect("tokens are visible ASCII")
}

pub(crate) fn forbidden(detail: &'static str) -> Refusal {
    Refusal::new(StatusCode::FORBIDDEN, detail)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_origin_matches_whole_or_by_whole_labels() {
        for (pattern, origin, expected) in [
            ("HTTPS://App.example:443/", "https://app.example", true),
            ("https://app.example", "http://app.example", false),
            ("https://app.example", "https://app.example:8443", false),
            ("https://app.example", "https://app.example.evil.test", false),
            ("https://*.example.com", "https://a.b.example.com", true),
            ("https://*.example.com", "https://example.com", false),
            ("https://*.example.com", "https://evilexample.com", false),
            ("https://*.example.com", "https://evil.test/.example.com", false),
            ("capacitor://localhost", "capacitor://localhost", true),
        ] {
            assert_eq!(
                pattern.parse::<OriginPattern>().unwrap().names(origin),
                expected,
                "{pattern} {origin}"
            );
        }
        for text in
            ["app.example", "null", "https://app.example/path", "https://*", "https://a*.example", "*://a"]
        {
            assert!(text.parse::<OriginPattern>().is_err(), "{text}");
        }
    }
}
