//! What a failed request to etcd means: whether to try again, and whether it may have been carried out.

use std::io;
use std::time::Duration;

use crate::Error;

/// What etcd, or TLS, says of a request that no repetition will mend, each with the remedy.
const REFUSALS: [(&str, &str); 5] = [
    ("authentication failed", "correct `cluster.etcd_user` and its password"),
    ("permission denied", "let the login read and write the keys under `/spillway/NAME/`"),
    ("certificate", "correct `cluster.etcd_ca_file`, or this node's certificate"),
    ("request is too large", "make a smaller change, or raise etcd's `--max-request-bytes`"),
    ("too many operations", "make a smaller change, or raise etcd's `--max-txn-ops`"),
];
const NO_LOGIN: (&str, &str) =
    ("user name is empty", "give `cluster.etcd_user` and `cluster.etcd_password_file`");
/// etcd can have applied the transaction for which it raises this alarm.
const NO_SPACE: (&str, &str) =
    ("database space exceeded", "run `etcdctl compact`, `etcdctl defrag` and `etcdctl alarm disarm`");

pub struct Failure {
    text: String,
    pub is_refusal: bool,
    pub may_have_arrived: bool,
    /// etcd is full. It has finished with the request, and would refuse another.
    pub is_full: bool,
}

impl Failure {
    pub fn silence(endpoint: &str, patience: Duration) -> Self {
        let text = format!("etcd at {endpoint} cannot be used: no answer within {patience:?}");
        Self { text, is_refusal: false, may_have_arrived: true, is_full: false }
    }

    pub fn of(endpoint: &str, error: &etcd_client::Error, has_login: bool) -> Self {
        let (outer, said): (&(dyn std::error::Error + 'static), _) = match error {
            etcd_client::Error::GRpcStatus(status) => (status, status.message().to_owned()),
            etcd_client::Error::TransportError(error) => (error, error.to_string()),
            error => (error, error.to_string()),
        };
        // The innermost cause is the one that says what is wrong.
        let innermost = std::iter::successors(outer.source(), |cause| cause.source()).last();
        let cause = innermost.map_or(said, ToString::to_string);
        let kind = innermost.and_then(|cause| cause.downcast_ref::<io::Error>()).map(io::Error::kind);
        let fits = |(sign, _): &(&str, &str)| cause.to_lowercase().contains(sign);
        let refusal = REFUSALS.into_iter().chain((!has_login).then_some(NO_LOGIN)).find(fits);
        let remedy = refusal.or(Some(NO_SPACE).filter(fits)).map(|(_, remedy)| format!("; {remedy}"));
        Self {
            text: format!("etcd at {endpoint} cannot be used: {cause}{}", remedy.unwrap_or_default()),
            is_refusal: refusal.is_some(),
            is_full: fits(&NO_SPACE),
            may_have_arrived: refusal.is_none() && kind != Some(io::ErrorKind::ConnectionRefused),
        }
    }
}

impl From<Failure> for Error {
    fn from(Failure { text, is_refusal, .. }: Failure) -> Self {
        if is_refusal { Self::Failed(text) } else { Self::Unavailable(text) }
    }
}
