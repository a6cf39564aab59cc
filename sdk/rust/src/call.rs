use std::fmt;
use std::str::FromStr;
use std::sync::Arc;

use frontdoor_wire::session;
use frontdoor_wire::template::{Path, Signature};
use http::request::Parts;
use http::{Extensions, HeaderMap, Method, Uri};
use percent_encoding::percent_decode;
use serde::de::DeserializeOwned;

use crate::{Problem, Reason};

/// A request, apart from its body.
pub struct Call {
    pub(crate) head: Parts,
    pub(crate) signature: Arc<Signature>,
    pub(crate) context: Arc<Context>,
    pub(crate) cancellation: Cancellation,
}

/// What all calls of a service share.
pub(crate) struct Context {
    pub state: Extensions,
    pub identity_prefix: String,
}

/// Tells a handler that nobody waits for its response any more.
///
/// Typed and raw handlers are not stopped, so they can finish or undo what they have begun. An app behind
/// [`Endpoint::app`](crate::Endpoint::app) is dropped, as under any server, and finds this among the
/// request's extensions.
#[derive(Clone, Debug)]
pub struct Cancellation(pub(crate) session::Cancellation);

impl Cancellation {
    /// Why the request was cancelled, if it has been.
    pub fn reason(&self) -> Option<Reason> {
        self.0.reason()
    }

    /// Waits until the request is cancelled, which one that ends well never is.
    pub async fn cancelled(&self) -> Reason {
        self.0.cancelled().await
    }
}

impl Call {
    /// The request's method.
    pub fn method(&self) -> &Method {
        &self.head.method
    }

    /// The request's path and query.
    pub fn uri(&self) -> &Uri {
        &self.head.uri
    }

    /// The request's headers.
    pub fn headers(&self) -> &HeaderMap {
        &self.head.headers
    }

    /// A parameter of the template, decoded. It may hold `/` or `..`, so check it before using it as a path.
    ///
    /// # Errors
    /// 422 if it is absent or is not a `T`. For an optional one, use `.ok()`.
    pub fn param<T: FromStr>(&self, name: &str) -> Result<T, Problem> {
        let parameters = self.signature.parameters(&Path::new(self.head.uri.path())).unwrap_or_default();
        let value = parameters.iter().find(|(own, _)| own == name).and_then(|(_, value)| value.parse().ok());
        value.ok_or_else(|| Problem::new(422, format!("The path's {name} is missing or not valid.")))
    }

    /// The query, as a struct or a map.
    ///
    /// # Errors
    /// 422 if it is not a `T`.
    pub fn query<T: DeserializeOwned>(&self) -> Result<T, Problem> {
        serde_urlencoded::from_str(self.head.uri.query().unwrap_or_default())
            .map_err(|error| Problem::new(422, format!("The query is not valid: {error}.")))
    }

    /// The subject of the caller's token.
    pub fn actor(&self) -> Option<String> {
        self.identity("actor").map(decoded)
    }

    /// The tenant that the caller acts for.
    pub fn tenant(&self) -> Option<String> {
        self.identity("tenant").map(decoded)
    }

    /// Whether the caller's token has this scope.
    pub fn has_scope(&self, scope: &str) -> bool {
        // Split first: a space within one scope is encoded.
        let mut scopes =
            self.identity("scopes").into_iter().flat_map(|list| list.split(|&byte| byte == b' '));
        scopes.any(|own| !own.is_empty() && percent_decode(own).eq(scope.bytes()))
    }

    /// What was given to [`Service::state`](crate::Service::state).
    ///
    /// # Panics
    /// If no `T` was.
    pub fn state<T: Send + Sync + 'static>(&self) -> &T {
        let name = std::any::type_name::<T>();
        self.context.state.get().unwrap_or_else(|| panic!("Service::state was not given a {name}"))
    }

    /// The request's cancellation token.
    pub fn cancellation(&self) -> &Cancellation {
        &self.cancellation
    }

    fn identity(&self, ending: &str) -> Option<&[u8]> {
        Some(self.head.headers.get(format!("{}{ending}", self.context.identity_prefix))?.as_bytes())
    }
}

fn decoded(value: &[u8]) -> String {
    percent_decode(value).decode_utf8_lossy().into_owned()
}

/// Without the headers and the query, which may hold a token.
impl fmt::Debug for Call {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Call({} {})", self.head.method, self.head.uri.path())
    }
}
