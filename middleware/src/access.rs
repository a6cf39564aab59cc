use std::fmt;

use http::StatusCode;

use crate::Refusal;
use crate::identity::{Principal, contains, is_present};

/// Who may pass. Every requirement must hold, and each of them needs a token.
#[derive(Clone, Debug, Default)]
pub struct Access {
    token: bool,
    tenant: bool,
    claims: Vec<RequiredClaim>,
}

#[derive(Clone, Debug)]
struct RequiredClaim {
    name: String,
    value: Option<String>,
}

impl Access {
    /// No requirement.
    pub fn anyone() -> Self {
        Self::default()
    }

    /// Requires a valid token.
    #[must_use]
    pub fn with_token(self) -> Self {
        Self { token: true, ..self }
    }

    /// Requires a token that has a tenant.
    #[must_use]
    pub fn with_tenant(self) -> Self {
        Self { tenant: true, ..self.with_token() }
    }

    /// Requires the claim `name` to be `value` or to list it; for `scope`, the expanded scopes count.
    /// With no value, requires such a claim that is not false or empty, or a scope of that name.
    #[must_use]
    pub fn with_claim(mut self, name: &str, value: Option<&str>) -> Self {
        self.claims.push(RequiredClaim { name: name.to_owned(), value: value.map(String::from) });
        self.with_token()
    }

    /// Whether anonymous requests are turned away.
    pub fn needs_token(&self) -> bool {
        self.token
    }

    /// The required claims, each by its name and perhaps a value.
    pub fn claims(&self) -> impl Iterator<Item = (&str, Option<&str>)> {
        self.claims.iter().map(|claim| (&*claim.name, claim.value.as_deref()))
    }

    pub(crate) fn admit(
        &self,
        principal: &Principal,
        has_tenant: impl FnOnce() -> bool,
    ) -> Result<(), Refusal> {
        if self.tenant && !has_tenant() {
            return Err(Refusal::new(StatusCode::FORBIDDEN, "The token names no tenant."));
        }
        match self.claims.iter().find(|claim| !claim.is_met_by(principal)) {
            Some(claim) => Err(Refusal::new(StatusCode::FORBIDDEN, format!("The token lacks {claim}."))),
            None => Ok(()),
        }
    }
}

/// The rule in words, such as `token, tenant, scope=read`.
impl fmt::Display for Access {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(if self.token { "token" } else { "open" })?;
        if self.tenant {
            f.write_str(", tenant")?;
        }
        self.claims.iter().try_for_each(|claim| write!(f, ", {claim}"))
    }
}

impl RequiredClaim {
    fn is_met_by(&self, principal: &Principal) -> bool {
        match (self.name.as_str(), self.value.as_deref()) {
            ("scope", Some(scope)) => principal.has_scope(scope),
            ("scope", None) => principal.has_any_scope(),
            (name, Some(value)) => principal.claim(name).is_some_and(|claim| contains(claim, value)),
            (name, None) => principal.claim(name).is_some_and(is_present) || principal.has_scope(name),
        }
    }
}

impl fmt::Display for RequiredClaim {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.name)?;
        self.value.iter().try_for_each(|value| write!(f, "={value}"))
    }
}
