//! Settings are a snapshot; state outlives them.

use std::sync::{Arc, Weak};
use std::time::SystemTime;

use parking_lot::Mutex;

use crate::handlers::{Handlers, Resources};
use crate::meters::Meters;
use crate::metrics::Metrics;
use crate::routing::Routing;
use crate::services::{Directory, Services};
use crate::settings::{Config, Startup};
use crate::tls::Certificates;
use crate::tokens::{KeyStore, Verifier};
use crate::valkey::Valkey;

/// What lasts from one reload to the next: connections, caches, keys and counts.
pub struct State {
    pub resources: Resources,
    pub services: Arc<Services>,
    pub keys: KeyStore,
    pub meters: Meters,
    pub certificates: Arc<Certificates>,
    pub metrics: Arc<Metrics>,
    pub started: SystemTime,
    verifier: Mutex<Weak<Verifier>>,
}

/// One configuration, joined to the state that it uses.
pub struct Snapshot {
    pub config: Config,
    pub state: Arc<State>,
    pub handlers: Arc<Handlers>,
    pub directory: Arc<Directory>,
    pub verifier: Arc<Verifier>,
}

impl State {
    /// Opens no connection.
    pub fn new(startup: &Startup) -> Arc<Self> {
        Arc::new(Self {
            resources: Resources::new(&startup.state_dir),
            services: Arc::default(),
            keys: KeyStore::default(),
            meters: Meters::shared_through(startup.valkey.clone().map(Valkey::new)),
            certificates: Arc::default(),
            metrics: Arc::default(),
            started: SystemTime::now(),
            verifier: Mutex::default(),
        })
    }
}

impl Snapshot {
    pub fn routing(&self) -> Routing {
        Routing { table: self.config.table.clone(), handlers: self.handlers.clone() }
    }

    /// Opens no connection.
    pub fn new(config: Config, state: Arc<State>) -> Arc<Self> {
        let (Resources { pools, directors, apps, .. }, settings) = (&state.resources, &config.settings);
        directors.configure(&config.directors, pools, &settings.pool);
        apps.configure(&config.apps, pools, &settings.pool);
        let directory =
            Arc::new(Directory::new(state.services.clone(), config.services.clone(), pools.clone()));
        let routes = config.table.entries().iter().map(|entry| &entry.route.handler);
        let handlers = Arc::new(Handlers::new(routes, &config.settings.pool, &state.resources, &directory));

        let tokens = &config.settings.identity.tokens;
        let unchanged = state.verifier.lock().upgrade().filter(|verifier| verifier.settings() == tokens);
        let verifier = unchanged.unwrap_or_else(|| Arc::new(Verifier::new(tokens.clone(), &state.keys)));
        *state.verifier.lock() = Arc::downgrade(&verifier);
        Arc::new(Self { config, state, handlers, directory, verifier })
    }

    /// Why the gateway should get no traffic for now.
    pub fn hindrance(&self) -> Option<String> {
        if self.state.resources.drain.has_begun() {
            return Some("The gateway is shutting down.".into());
        }
        let missing = self.directory.missing_services();
        (!missing.is_empty()).then(|| format!("These required services are missing: {}.", missing.join(", ")))
    }
}
