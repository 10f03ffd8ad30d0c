//! The requests for data that volumes hold and the catalog does not know.

use spillway_engine::status::{LunStatus, OrphanStatus};
use spillway_engine::{Adoption, Error};

use super::messages::Deleted;
use super::refusal::{Body, Name};
use super::routes::{Answer, Node, ask, lun};

fn parse(number: &str) -> Result<u64, Error> {
    number
        .parse()
        .map_err(|_| Error::Invalid(format!("{number:?} is not an orphan's number; /v1/orphans lists them")))
}

pub(super) async fn list(node: Node) -> Answer<Vec<OrphanStatus>> {
    ask(node, |engine| {
        let status = engine.recent_status()?;
        let problem = status.catalog_problem.or(status.cluster.and_then(|cluster| cluster.problem));
        problem.map_or(Ok(status.orphans), |problem| Err(Error::Unavailable(problem)))
    })
    .await
}

pub(super) async fn adopt(
    node: Node,
    Name(number): Name,
    Body(adoption): Body<Adoption>,
) -> Answer<LunStatus> {
    ask(node, move |engine| {
        let name = engine.adopt_orphan(parse(&number)?, &adoption)?;
        lun(engine.recent_status()?, &name)
    })
    .await
}

pub(super) async fn delete(node: Node, Name(number): Name) -> Answer<Deleted> {
    ask(node, |engine| engine.delete_orphan(parse(&number)?).map(|()| Deleted { deleted: number })).await
}
