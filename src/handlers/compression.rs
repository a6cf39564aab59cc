//! Compresses responses on the routes that ask for it.

use std::convert::Infallible;
use std::future::ready;

use axum::body::{Body, HttpBody};
use axum::extract::Request;
use axum::response::Response;
use futures_util::FutureExt;
use http::{Extensions, HeaderMap, HeaderValue, StatusCode, Version, header};
use tower::{ServiceExt, service_fn};
use tower_http::compression::Compression;

use crate::header_list::{entries, lists};
use crate::upstream::is_event_stream;

/// Below this, compression costs more than it saves.
const MIN_BYTES: u64 = 256;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Encoding {
    Brotli,
    Gzip,
}

impl Encoding {
    pub fn name(self) -> &'static str {
        match self {
            Self::Brotli => "br",
            Self::Gzip => "gzip",
        }
    }

    pub fn file_suffix(self) -> &'static str {
        match self {
            Self::Brotli => ".br",
            Self::Gzip => ".gz",
        }
    }
}

/// The encodings that a request takes.
#[derive(Clone, Copy)]
pub(super) struct Accepted {
    best_first: [Option<Encoding>; 2],
}

impl Accepted {
    pub fn by(request: &Request) -> Self {
        let headers = request.headers();
        // A range counts the bytes of the plain content.
        let weight =
            |encoding| if headers.contains_key(header::RANGE) { 0.0 } else { weight(headers, encoding) };
        let mut weighed = [Encoding::Brotli, Encoding::Gzip].map(|encoding| (weight(encoding), encoding));
        weighed.sort_by(|a, b| b.0.total_cmp(&a.0));
        let best_first = weighed.map(|(weight, encoding)| (weight > 0.0).then_some(encoding));
        Self { best_first }
    }

    pub fn encodings(self) -> impl Iterator<Item = Encoding> {
        self.best_first.into_iter().flatten()
    }

    pub fn compress(self, mut response: Response) -> Response {
        if !is_worth_compressing(&response) {
            return response;
        }
        vary_by_encoding(response.headers_mut());
        let Some(encoding) = self.encodings().next() else { return response };
        weaken_etag(response.headers_mut());

        let mut request = Request::new(());
        request.headers_mut().insert(header::ACCEPT_ENCODING, HeaderValue::from_static(encoding.name()));
        let mut response = Some(response);
        let source = service_fn(move |_| ready(Ok::<_, Infallible>(response.take().unwrap_or_default())));
        let always = |_: StatusCode, _: Version, _: &HeaderMap, _: &Extensions| true;
        let compressed = Compression::new(source).compress_when(always).oneshot(request).now_or_never();
        let Ok(compressed) = compressed.expect("the response is at hand, so nothing is waited for");
        compressed.map(Body::new)
    }
}

fn weight(headers: &HeaderMap, encoding: Encoding) -> f32 {
    let weight_of = |wanted: &str| {
        entries(headers, header::ACCEPT_ENCODING).find_map(|entry| {
            let (name, parameter) = entry.split_once(';').unwrap_or((entry, "q=1"));
            let weight = || parameter.split_once('=').and_then(|(_, q)| q.trim().parse().ok()).unwrap_or(0.0);
            name.trim_end().eq_ignore_ascii_case(wanted).then(weight)
        })
    };
    weight_of(encoding.name()).or_else(|| weight_of("*")).unwrap_or(0.0)
}

fn is_worth_compressing(response: &Response) -> bool {
    let headers = response.headers();
    let media_type =
        headers.get(header::CONTENT_TYPE).and_then(|value| value.to_str().ok()).unwrap_or_default();
    response.status() == StatusCode::OK
        && response.body().size_hint().exact().is_none_or(|length| length >= MIN_BYTES)
        && !headers.contains_key(header::CONTENT_ENCODING)
        && !lists(headers, header::CACHE_CONTROL, "no-transform")
        && !is_event_stream(headers)
        && is_text(&media_type.split(';').next().unwrap_or_default().trim().to_ascii_lowercase())
}

fn is_text(media_type: &str) -> bool {
    let endings = ["/json", "+json", "/xml", "+xml", "/javascript", "/wasm", "/yaml", "/ttf", "/otf"];
    media_type.starts_with("text/") || endings.iter().any(|ending| media_type.ends_with(ending))
}

pub(super) fn vary_by_encoding(headers: &mut HeaderMap) {
    if !lists(headers, header::VARY, "accept-encoding") {
        headers.append(header::VARY, HeaderValue::from_static("accept-encoding"));
    }
}

/// A strong tag promises the same bytes, which no longer holds.
fn weaken_etag(headers: &mut HeaderMap) {
    let strong = headers.get(header::ETAG).map(HeaderValue::as_bytes).filter(|tag| tag.starts_with(b"\""));
    if let Some(weak) = strong.and_then(|tag| HeaderValue::from_bytes(&[b"W/", tag].concat()).ok()) {
        headers.insert(header::ETAG, weak);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn encodings_come_in_the_clients_order_of_preference() {
        for (accept, expected) in [
            ("gzip, deflate, br", &["br", "gzip"][..]),
            ("br;q=0.5, GZIP", &["gzip", "br"]),
            ("*, br; q=0", &["gzip"]),
            ("identity;q=0", &[]),
            ("gzip;q=NaN", &[]),
        ] {
            let request = Request::builder().header("accept-encoding", accept).body(Body::empty()).unwrap();
            assert_eq!(Accepted::by(&request).encodings().map(Encoding::name).collect::<Vec<_>>(), expected);
        }
    }
}
