//! Tokens, put together by hand so that they can be wrong in any way.

use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{SystemTime, UNIX_EPOCH};

use aws_lc_rs::rand::SystemRandom;
use aws_lc_rs::signature::{self, EcdsaKeyPair, KeyPair, RsaKeyPair};
use aws_lc_rs::{digest, hmac, rsa};
use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use serde_json::{Value, json};

pub const SECRET: &str = "0123456789abcdef0123456789abcdef";
/// An entry of `issuers` that takes the tokens of [`hs256`].
pub const SECRET_ISSUER: &str = "{issuer: test, audiences: api, secret: 0123456789abcdef0123456789abcdef}";

fn encode(bytes: impl AsRef<[u8]>) -> String {
    URL_SAFE_NO_PAD.encode(bytes)
}

/// Good claims from the issuer `test`, with `changes`. Null removes; `exp`, `nbf` and `iat` count from now.
pub fn claims(changes: Value) -> Value {
    changed(json!({"iss": "test", "aud": "api", "sub": "ada", "exp": 600}), changes)
}

/// The same for a new DPoP proof of `GET http://api.test/x` with this token.
pub fn proof_claims(token: &str, changes: Value) -> Value {
    static COUNT: AtomicU64 = AtomicU64::new(0);
    let id = format!("proof-{}", COUNT.fetch_add(1, Ordering::Relaxed));
    changed(
        json!({"jti": id, "htm": "GET", "htu": "http://api.test/x", "iat": 0, "ath": sha256(token)}),
        changes,
    )
}

fn sha256(text: &str) -> String {
    encode(digest::digest(&digest::SHA256, text.as_bytes()))
}

fn changed(good: Value, changes: Value) -> Value {
    let mut claims = good.as_object().unwrap().clone();
    claims.extend(changes.as_object().unwrap().clone());
    claims.retain(|_, value| !value.is_null());
    let now = SystemTime::now().duration_since(UNIX_EPOCH).unwrap().as_secs() as i64;
    for name in ["exp", "nbf", "iat"] {
        if let Some(seconds) = claims.get(name).and_then(Value::as_i64) {
            claims[name] = (now + seconds).into();
        }
    }
    claims.into()
}

pub fn hs256(changes: Value) -> String {
    SigningKey::Secret(SECRET.into()).sign(json!({}), &claims(changes))
}

pub fn key_set(keys: &[Value]) -> String {
    json!({"keys": keys}).to_string()
}

pub enum SigningKey {
    Secret(Vec<u8>),
    Rsa(RsaKeyPair),
    P256(EcdsaKeyPair),
}

impl SigningKey {
    pub fn rsa() -> Self {
        Self::Rsa(RsaKeyPair::generate(rsa::KeySize::Rsa2048).unwrap())
    }

    pub fn p256() -> Self {
        Self::P256(EcdsaKeyPair::generate(&signature::ECDSA_P256_SHA256_FIXED_SIGNING).unwrap())
    }

    /// The public key, with no `alg`.
    pub fn jwk(&self, id: &str) -> Value {
        match self {
            Self::Secret(secret) => json!({"kty": "oct", "kid": id, "k": encode(secret)}),
            Self::Rsa(pair) => {
                let modulus = pair.public_key().modulus().big_endian_without_leading_zero();
                json!({"kty": "RSA", "kid": id, "n": encode(modulus), "e": "AQAB"})
            }
            Self::P256(pair) => {
                let (x, y) = pair.public_key().as_ref()[1..].split_at(32);
                json!({"kty": "EC", "kid": id, "crv": "P-256", "x": encode(x), "y": encode(y)})
            }
        }
    }

    /// For a P-256 key.
    pub fn thumbprint(&self) -> String {
        let jwk = self.jwk("");
        sha256(&format!(r#"{{"crv":"P-256","kty":"EC","x":{},"y":{}}}"#, jwk["x"], jwk["y"]))
    }

    pub fn proof(&self, token: &str, changes: Value) -> String {
        self.sign(json!({"typ": "dpop+jwt", "jwk": self.jwk("holder")}), &proof_claims(token, changes))
    }

    /// Signs with the key's own algorithm, whatever `header` says.
    pub fn sign(&self, mut header: Value, claims: &Value) -> String {
        let algorithm = match self {
            Self::Secret(_) => "HS256",
            Self::Rsa(_) => "RS256",
            Self::P256(_) => "ES256",
        };
        header.as_object_mut().unwrap().entry("alg").or_insert(algorithm.into());
        let signed = format!("{}.{}", encode(header.to_string()), encode(claims.to_string()));
        let signature = match self {
            Self::Secret(secret) => {
                encode(hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, secret), signed.as_bytes()))
            }
            Self::P256(pair) => encode(pair.sign(&SystemRandom::new(), signed.as_bytes()).unwrap()),
            Self::Rsa(pair) => {
                let mut bytes = vec![0; pair.public_modulus_len()];
                pair.sign(&signature::RSA_PKCS1_SHA256, &SystemRandom::new(), signed.as_bytes(), &mut bytes)
                    .unwrap();
                encode(bytes)
            }
        };
        format!("{signed}.{signature}")
    }
}

impl super::Call {
    /// With a token that has these scopes.
    pub fn scoped(self, scopes: &str) -> Self {
        self.bearer(&hs256(json!({"scope": scopes, "tid": "acme"})))
    }

    pub fn signed(self) -> Self {
        self.scoped("")
    }
}
