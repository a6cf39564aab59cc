//! The frames that are about a connection as a whole. A reader ignores JSON keys that it does not know.

use std::fmt;

use serde::{Deserialize, Serialize};
use serde_json::Value;
use serde_json::value::RawValue;

/// Whether a service, an instance or a region may be called so.
pub fn is_name(text: &str) -> bool {
    (1..=128).contains(&text.chars().count()) && !text.contains(char::is_control) && text.trim() == text
}

#[derive(Clone, Debug, PartialEq)]
pub enum Message {
    Hello(Box<Hello>),
    Welcome(Welcome),
    Heartbeat(Heartbeat),
    Ping(u64),
    Pong(u64),
}

/// Who a service is, and what it serves.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Hello {
    pub service_name: String,
    pub version: String,
    pub instance_id: String,
    /// Without it, the gateway's own.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub region: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub token: Option<Token>,
    /// Without it, the one in the gateway's Welcome.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub heartbeat_interval_ms: Option<u64>,
    pub endpoints: Vec<Endpoint>,
    /// JSON Schemas by name, which operations refer to as `#/components/schemas/NAME`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub schemas: Option<Json>,
    /// An OpenAPI Info Object.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub info: Option<Json>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Endpoint {
    /// `*` takes any.
    pub method: String,
    pub path: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub timeout_ms: Option<u64>,
    #[serde(default)]
    pub streaming: bool,
    /// It must be there even if it is empty, so that a misspelt key cannot open an endpoint.
    pub requiring_claims: Vec<Claim>,
    /// An OpenAPI 3.1 Operation Object.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub operation: Option<Json>,
}

/// A key that is not understood may have been meant to narrow the requirement, so it is an error.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Claim {
    #[serde(rename = "type")]
    pub name: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub value: Option<String>,
}

/// The gateway's answer to a Hello that it has accepted.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Welcome {
    pub gateway: String,
    pub heartbeat_interval_ms: u64,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Heartbeat {
    pub status: Status,
    #[serde(default)]
    pub in_flight: u64,
    /// The share of the requests since the last heartbeat that ended in a 5xx or broke off.
    #[serde(default)]
    pub error_rate: f64,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Status {
    Healthy,
    Degraded,
    Draining,
    Unhealthy,
    #[default]
    #[serde(other)]
    Unknown,
}

impl Status {
    pub const ALL: [Self; 5] =
        [Self::Unknown, Self::Healthy, Self::Degraded, Self::Draining, Self::Unhealthy];

    pub fn takes_requests(self) -> bool {
        matches!(self, Self::Healthy | Self::Degraded)
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Unknown => "unknown",
            Self::Healthy => "healthy",
            Self::Degraded => "degraded",
            Self::Draining => "draining",
            Self::Unhealthy => "unhealthy",
        }
    }
}

/// A registration token, which `Debug` does not show.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Token(pub String);

impl fmt::Debug for Token {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Token")
    }
}

/// JSON that is kept as text, since a tree of it takes many times the memory and is seldom needed.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Json(Box<RawValue>);

impl Json {
    pub fn new(value: &Value) -> Self {
        Self(serde_json::value::to_raw_value(value).expect("a value is JSON"))
    }

    /// Null if it is nested too deeply.
    pub fn parse(&self) -> Value {
        serde_json::from_str(self.0.get()).unwrap_or_default()
    }
}

impl PartialEq for Json {
    fn eq(&self, other: &Self) -> bool {
        self.0.get() == other.0.get()
    }
}
