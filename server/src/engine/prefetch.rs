//! Loading what a pipeline is about to use, so that its cache misses overlap.

use picket_resp::Request;
use picket_store::{DbIndex, PREFETCH_GROUP, Wanted};

use super::Engine;

impl Engine {
    /// Prepares for the next [`PREFETCH_GROUP`] requests.
    pub(crate) fn prefetch<'a>(
        &self,
        db: DbIndex,
        requests: impl Iterator<Item = Request<'a>> + Clone,
    ) {
        let wanted = requests.take(PREFETCH_GROUP).filter_map(|request| {
            let command = self.names.get(request.arg(0)?)?;
            let member = command.member_at.and_then(|index| request.arg(index));
            Some(Wanted { key: request.arg(command.first_key_at?)?, member })
        });
        // The requests of a pipeline are mostly alike, so the first few stand for the rest.
        let has_members = || wanted.clone().take(3).any(|wanted| wanted.member.is_some());
        if !self.keyspace.stays_cached(db) || has_members() {
            self.keyspace.prefetch(db, wanted);
        }
    }
}
