use std::borrow::Cow;

use http::{HeaderMap, HeaderName, HeaderValue};
use serde::de::DeserializeOwned;
use serde_json::error::Category;

use super::{END, Frame, MAX_FIELDS, Piece, RequestHead, Side, TRAILERS, VERSION, kind, payload_limit, peek};
use crate::Reason;
use crate::messages::Message;

/// How a peer broke the protocol. It never quotes the peer's text, which may hold a token.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
pub enum Malformed {
    #[error("a frame starts with {0}, but this end speaks version {VERSION} of the protocol{hint}", hint = hint(*.0))]
    Version(u8),
    #[error("there is no frame type {0}")]
    Kind(u8),
    #[error("a frame of {length} bytes is over the limit of {limit}")]
    Oversized { length: usize, limit: usize },
    #[error("a frame is truncated")]
    Truncated,
    #[error("a frame's JSON is not valid: {0}")]
    Json(String),
    #[error("{0}")]
    Other(&'static str),
}

fn hint(first_byte: u8) -> &'static str {
    match first_byte {
        b'A'..=b'Z' => "; it looks like HTTP, which has a port of its own",
        21 | 22 => "; it looks like TLS, so one end has tls:// and the other tcp://",
        _ => "",
    }
}

impl<'a> Frame<'a> {
    /// The frame that `bytes` start with and its length, or `None` if more of it has to come. A frame that
    /// cannot become valid is refused by its header, so its payload is never waited for.
    pub fn decode(bytes: &'a [u8]) -> Result<Option<(Self, usize)>, Malformed> {
        if let Some(&version) = bytes.first().filter(|version| **version != VERSION) {
            return Err(Malformed::Version(version));
        }
        let Some((kind, whole_length)) = peek(bytes) else { return Ok(None) };
        if !(kind::HELLO..=kind::GOODBYE).contains(&kind) {
            return Err(Malformed::Kind(kind));
        }
        let mut rest = Reader(&bytes[2..]);
        let flags = u16::from_be_bytes(rest.array()?);
        let (length, limit) = (u32::from_be_bytes(rest.array()?) as usize, payload_limit(kind));
        let stream = u64::from_be_bytes(rest.array()?);
        if length > limit {
            return Err(Malformed::Oversized { length, limit });
        }
        let Ok(payload) = rest.take(length) else { return Ok(None) };
        Ok(Some((Self::from_payload(kind, flags, stream, Reader(payload))?, whole_length)))
    }

    fn from_payload(kind: u8, flags: u16, stream: u64, mut payload: Reader<'a>) -> Result<Self, Malformed> {
        let piece = |payload: Reader<'a>| Piece { data: payload.0, is_last: flags & END != 0 };
        let from = if kind == kind::REQUEST_DATA { Side::Gateway } else { Side::Service };
        Ok(match kind {
            kind::HELLO => Self::Message(Message::Hello(payload.json()?)),
            kind::WELCOME => Self::Message(Message::Welcome(payload.json()?)),
            kind::HEARTBEAT => Self::Message(Message::Heartbeat(payload.json()?)),
            kind::PING => Self::Message(Message::Ping(u64::from_be_bytes(payload.array()?))),
            kind::PONG => Self::Message(Message::Pong(u64::from_be_bytes(payload.array()?))),
            kind::GOODBYE => Self::Goodbye(utf8(payload.0)?),
            kind::REQUEST => {
                let (endpoint, method, target) = (payload.text()?, payload.text()?, payload.text()?);
                let head = RequestHead { endpoint, method, target, headers: Cow::Owned(payload.fields()?) };
                Self::Request { stream, head, body: piece(payload) }
            }
            kind::RESPONSE => {
                let (status, headers) = (u16::from_be_bytes(payload.array()?), payload.fields()?);
                Self::Response { stream, status, headers: Cow::Owned(headers), body: piece(payload) }
            }
            kind::CANCEL => {
                Self::Cancel { stream, reason: Reason::from_code(u8::from_be_bytes(payload.array()?)) }
            }
            kind::CREDIT => Self::Credit { stream, bytes: u32::from_be_bytes(payload.array()?) },
            _ if flags & TRAILERS != 0 => Self::Trailers { stream, from, trailers: payload.fields()? },
            _ => Self::Data { stream, from, body: piece(payload) },
        })
    }
}

struct Reader<'a>(&'a [u8]);

impl<'a> Reader<'a> {
    fn take(&mut self, length: usize) -> Result<&'a [u8], Malformed> {
        self.0.split_off(..length).ok_or(Malformed::Truncated)
    }

    fn array<const N: usize>(&mut self) -> Result<[u8; N], Malformed> {
        self.take(N)?.try_into().map_err(|_| Malformed::Truncated)
    }

    fn string(&mut self) -> Result<&'a [u8], Malformed> {
        let length = u32::from_be_bytes(self.array()?);
        self.take(length as usize)
    }

    fn text(&mut self) -> Result<&'a str, Malformed> {
        utf8(self.string()?)
    }

    fn fields(&mut self) -> Result<HeaderMap, Malformed> {
        let too_many = || Malformed::Other("a frame has too many header fields");
        let count = usize::from(u16::from_be_bytes(self.array()?));
        if count > MAX_FIELDS {
            return Err(too_many());
        }
        // A gateway reuses a response's map for the client's next request, to which it adds about ten.
        let mut fields = HeaderMap::with_capacity(count.min(64) + 10);
        for _ in 0..count {
            let name = HeaderName::from_bytes(self.string()?);
            let field = name.ok().zip(HeaderValue::from_bytes(self.string()?).ok());
            let (name, value) = field.ok_or(Malformed::Other("a header field is not valid in HTTP"))?;
            fields.try_append(name, value).map_err(|_| too_many())?;
        }
        Ok(fields)
    }

    fn json<T: DeserializeOwned>(&self) -> Result<T, Malformed> {
        serde_path_to_error::deserialize(&mut serde_json::Deserializer::from_slice(self.0)).map_err(|error| {
            let (key, text) = (error.path().to_string(), error.inner().to_string());
            let quotes_a_value =
                error.inner().classify() == Category::Data && !text.starts_with("missing field");
            let text =
                if quotes_a_value { "the key is unknown, or its value is of the wrong type" } else { &text };
            Malformed::Json(format!("{}: {text}", &key[..key.floor_char_boundary(128)]))
        })
    }
}

fn utf8(bytes: &[u8]) -> Result<&str, Malformed> {
    str::from_utf8(bytes).map_err(|_| Malformed::Other("a frame's text is not UTF-8"))
}
