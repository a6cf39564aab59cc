//! Services: who has registered, what each serves, and which instance gets a request. Most of this is about
//! those that dial in; the [`fleet`] is those that listen themselves.
//!
//! [`Rules`] are what the configuration says, and [`Services`] is the state that outlives it. A
//! [`Directory`] joins the two for one snapshot.

mod attend;
mod authority;
mod breaker;
mod catalog;
mod choice;
mod directory;
mod fleet;
mod listeners;
mod offer;
mod overrides;
mod owners;
mod registry;
mod report;
mod rules;
mod selection;
mod version;
mod vitals;
mod warnings;

use std::sync::Arc;

use tokio::sync::watch;

use self::authority::Authority;
pub use self::authority::AuthoritySettings;
pub use self::breaker::Pass;
pub use self::catalog::{Catalog, Registration};
pub use self::choice::Pick;
pub use self::directory::{Directory, Query, Resolved};
use self::fleet::FleetState;
pub use self::fleet::{
    EurekaSettings, FleetSettings, Instance, MEANT_FOR, Roster, Sending, ServiceRoute, meant_for,
};
pub use self::listeners::Listeners;
pub use self::offer::{Endpoint, Offer, checked_service_name};
pub use self::overrides::{Override, Overrides, access_for};
use self::registry::Registry;
pub use self::rules::{RegistrySettings, Rules, ServiceSettings};
pub use self::selection::Selection;
pub use self::version::{Accuracy, checked_version, parse_version, split_version_prefix};
pub use self::vitals::HeartbeatSettings;
use crate::in_use::InUse;

#[derive(Default)]
pub struct Services {
    registry: Registry,
    fleet: FleetState,
    authorities: InUse<AuthoritySettings, Authority>,
    /// What listeners and connections go by.
    rules: watch::Sender<Arc<Rules>>,
}

impl Services {
    pub fn catalog(&self) -> Arc<Catalog> {
        self.registry.catalog.load_full()
    }
}
