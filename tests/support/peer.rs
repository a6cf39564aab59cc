use serde_json::{Value, json};
use tokio::io::AsyncReadExt;

use super::{Gateway, Raw, soon};

impl Gateway {
    pub async fn dial(&self) -> Peer {
        Peer(Raw::connect(self.transport("tcp").await["tcp://".len()..].parse().unwrap()).await)
    }
}

/// A service that is driven frame by frame, with nothing of the SDK: only what `docs/protocol.md` says.
pub struct Peer(pub Raw);

impl Peer {
    pub fn frame(kind: u8, flags: u8, stream: u64, payload: impl AsRef<[u8]>) -> Vec<u8> {
        let length = (payload.as_ref().len() as u32).to_be_bytes();
        [&[1, kind, 0, flags], &length[..], &stream.to_be_bytes(), payload.as_ref()].concat()
    }

    /// For `GET /{**rest}` of the service `raw`, with `changes`.
    pub fn hello(changes: Value) -> Vec<u8> {
        let endpoint =
            json!({"method": "GET", "path": "/{**rest}", "streaming": true, "requiring_claims": []});
        let mut hello =
            json!({"service_name": "raw", "version": "1.0.0", "instance_id": "r", "endpoints": [endpoint]});
        hello.as_object_mut().unwrap().extend(changes.as_object().unwrap().clone());
        Self::frame(1, 0, 0, hello.to_string())
    }

    pub fn heartbeat(status: &str) -> Vec<u8> {
        Self::frame(2, 0, 0, json!({"status": status, "in_flight": 3, "error_rate": 0.25}).to_string())
    }

    /// The payload of a Response.
    pub fn response(status: u16, fields: &[(&str, &str)], body: &str) -> Vec<u8> {
        let string = |text: &str| [&(text.len() as u32).to_be_bytes(), text.as_bytes()].concat();
        let strings = fields.iter().flat_map(|(name, value)| [string(name), string(value)]).flatten();
        let start = [status, fields.len() as u16].into_iter().flat_map(u16::to_be_bytes);
        start.chain(strings).chain(body.bytes()).collect()
    }

    pub async fn register(&mut self, changes: Value) {
        self.0.send(Self::hello(changes)).await;
        self.next(8).await;
        self.0.send(Self::heartbeat("healthy")).await;
    }

    /// The stream and the payload of the next frame of this type.
    pub async fn next(&mut self, kind: u8) -> (u64, Vec<u8>) {
        loop {
            let mut header = [0; 16];
            soon(self.0.0.read_exact(&mut header)).await.unwrap();
            let mut payload = vec![0; u32::from_be_bytes(header[4..8].try_into().unwrap()) as usize];
            self.0.0.read_exact(&mut payload).await.unwrap();
            if header[1] == kind {
                return (u64::from_be_bytes(header[8..].try_into().unwrap()), payload);
            }
        }
    }

    pub async fn goodbye(&mut self) -> String {
        String::from_utf8(self.next(12).await.1).unwrap()
    }
}
