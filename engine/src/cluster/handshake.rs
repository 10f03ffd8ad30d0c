//! The start of every connection between nodes: each says who it is, and proves that it has the secret.
//!
//! The caller sends its hello; the other answers with its own; the caller proves itself, and then the
//! other does. Each proof covers both hellos, so it is worth nothing on another connection.

use std::io::{self, Read, Write};

use uuid::Uuid;
use zerocopy::little_endian::{U16, U32};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout, Unaligned};

use super::secret::{Proof, Secret};
use crate::NodeId;

/// Of all that nodes say to each other. Nodes work together only if theirs are equal.
pub const PROTOCOL_VERSION: u32 = 2;
const MAGIC: [u8; 8] = *b"SPILLINK";
const MANAGEMENT: u16 = u16::MAX;

/// The same in every version, so that any release can name the version of another.
#[derive(FromBytes, IntoBytes, KnownLayout, Immutable, Unaligned)]
#[repr(C)]
struct Hello {
    magic: [u8; 8],
    version: U32,
    cluster: [u8; 16],
    node: U16,
    from_reactor: U16,
    to_reactor: U16,
    nonce: [u8; 16],
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Purpose {
    Management,
    /// Jobs from one reactor to another, and their replies.
    Jobs {
        from_reactor: u16,
        to_reactor: u16,
    },
}

#[derive(Debug, thiserror::Error)]
pub enum Refusal {
    #[error("{0}")]
    Broken(#[from] io::Error),
    #[error("it is not a Spillway node; check `cluster.listen` and `cluster.advertise`")]
    Stranger,
    #[error(
        "it speaks version {0} of the cluster's protocol, and this node {PROTOCOL_VERSION}; upgrade the older"
    )]
    Version(u32),
    #[error("it belongs to another cluster; check `cluster.listen` and `cluster.advertise`")]
    OtherCluster,
    #[error("another node of the cluster answers at its address")]
    OtherNode,
    #[error("it has another secret; give every node the same `cluster.secret_file`")]
    Secret,
}

#[derive(Clone)]
pub struct Credentials {
    pub cluster: Uuid,
    pub node: NodeId,
    pub secret: Secret,
}

impl Credentials {
    pub fn call(
        &self,
        stream: &mut (impl Read + Write),
        to: NodeId,
        purpose: Purpose,
    ) -> Result<(), Refusal> {
        let ours = self.hello(purpose)?;
        stream.write_all(ours.as_bytes())?;
        let theirs = Hello::read_from_io(&mut *stream)?;
        if self.examine(&theirs)? != to {
            return Err(Refusal::OtherNode);
        }
        stream.write_all(&self.secret.prove(&[b"caller", ours.as_bytes(), theirs.as_bytes()]))?;
        self.expect_proof(stream, &[b"called", ours.as_bytes(), theirs.as_bytes()])
    }

    pub fn answer(&self, stream: &mut (impl Read + Write)) -> Result<(NodeId, Purpose), Refusal> {
        let (theirs, ours) = (Hello::read_from_io(&mut *stream)?, self.hello(Purpose::Management)?);
        stream.write_all(ours.as_bytes())?;
        let node = self.examine(&theirs)?;
        let proven = self.expect_proof(stream, &[b"caller", theirs.as_bytes(), ours.as_bytes()]);
        // A caller with the wrong secret learns that, and nothing to guess the right one by.
        let proof = self.secret.prove(&[b"called", theirs.as_bytes(), ours.as_bytes()]);
        stream.write_all(&if proven.is_ok() { proof } else { Proof::default() })?;
        let purpose = match (theirs.from_reactor.get(), theirs.to_reactor.get()) {
            (MANAGEMENT, _) => Purpose::Management,
            (from_reactor, to_reactor) => Purpose::Jobs { from_reactor, to_reactor },
        };
        proven.map(|()| (node, purpose))
    }

    fn hello(&self, purpose: Purpose) -> io::Result<Hello> {
        let (from_reactor, to_reactor) = match purpose {
            Purpose::Management => (MANAGEMENT, MANAGEMENT),
            Purpose::Jobs { from_reactor, to_reactor } => (from_reactor, to_reactor),
        };
        let mut nonce = [0; 16];
        getrandom::fill(&mut nonce).map_err(|cause| io::Error::other(cause.to_string()))?;
        Ok(Hello {
            magic: MAGIC,
            version: PROTOCOL_VERSION.into(),
            cluster: self.cluster.into_bytes(),
            node: self.node.0.into(),
            from_reactor: from_reactor.into(),
            to_reactor: to_reactor.into(),
            nonce,
        })
    }

    fn examine(&self, hello: &Hello) -> Result<NodeId, Refusal> {
        match () {
            () if hello.magic != MAGIC => Err(Refusal::Stranger),
            () if hello.version != PROTOCOL_VERSION => Err(Refusal::Version(hello.version.get())),
            () if hello.cluster != self.cluster.into_bytes() => Err(Refusal::OtherCluster),
            () => Ok(NodeId(hello.node.get())),
        }
    }

    fn expect_proof(&self, stream: &mut impl Read, parts: &[&[u8]]) -> Result<(), Refusal> {
        let mut proof = Proof::default();
        stream.read_exact(&mut proof)?;
        if self.secret.verify(parts, &proof) { Ok(()) } else { Err(Refusal::Secret) }
    }
}

#[cfg(test)]
mod tests {
    use std::os::unix::net::UnixStream;

    use super::*;

    const JOBS: Purpose = Purpose::Jobs { from_reactor: 3, to_reactor: 0 };

    fn credentials(cluster: u128, node: u16, secret: &str) -> Credentials {
        Credentials {
            cluster: Uuid::from_u128(cluster),
            node: NodeId(node),
            secret: Secret::new(secret.as_bytes()),
        }
    }

    fn answer_to<T>(caller: impl FnOnce(UnixStream) -> T) -> (T, Result<(NodeId, Purpose), Refusal>) {
        let (near, mut far) = UnixStream::pair().unwrap();
        let called = std::thread::spawn(move || credentials(1, 2, "right").answer(&mut far));
        (caller(near), called.join().unwrap())
    }

    fn meet(caller: &Credentials, to: u16) -> (Result<(), Refusal>, Result<(NodeId, Purpose), Refusal>) {
        answer_to(|mut stream| caller.call(&mut stream, NodeId(to), JOBS))
    }

    #[test]
    fn only_the_wanted_node_of_the_same_cluster_with_the_same_secret_is_accepted() {
        assert!(matches!(meet(&credentials(1, 7, "right"), 2), (Ok(()), Ok((NodeId(7), JOBS)))));
        assert!(matches!(meet(&credentials(1, 7, "wrong"), 2), (Err(Refusal::Secret), Err(Refusal::Secret))));
        assert!(matches!(meet(&credentials(1, 7, "right"), 3), (Err(Refusal::OtherNode), Err(_))));
        let strangers = meet(&credentials(9, 7, "right"), 2);
        assert!(matches!(strangers, (Err(Refusal::OtherCluster), Err(Refusal::OtherCluster))));
    }

    #[test]
    fn another_version_is_refused_by_its_number_and_told_ours() {
        let (told, answered) = answer_to(|mut stream| {
            let hello = Hello { version: 9.into(), ..credentials(1, 7, "right").hello(JOBS).unwrap() };
            stream.write_all(hello.as_bytes()).unwrap();
            Hello::read_from_io(stream).unwrap().version.get()
        });
        assert!(told == PROTOCOL_VERSION && matches!(answered, Err(Refusal::Version(9))));
    }
}
