//! Turns files, variables and flags into checked, immutable [`settings`](crate::settings).
//!
//! Text is parsed into a tree of [`node`]s, which [`conform`] brings into the shape that the [`model`]'s
//! schema describes. The [`layers`] are merged, and figment fills the model, which then checks itself.

mod compose;
mod conform;
mod error;
mod expand;
mod files;
mod formats;
mod last_good;
mod layers;
mod loader;
mod main_file;
mod model;
mod node;
mod overrides;
mod reader;
mod route_files;
mod schema;
mod shape;
mod target;
mod warnings;
mod watch;

pub use self::formats::decode_text;
pub use self::loader::Loader;
pub use self::main_file::{Purpose, Sources};
pub use self::model::values::parse_duration;
pub use self::overrides::Flag;
pub use self::schema::{main_file_schema, route_file_schema};
pub use self::target::parse_http_target;
pub use self::watch::Watcher;
