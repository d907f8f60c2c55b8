//! When collections change their encoding.

use crate::HashKey;

/// The thresholds, named after their directives, and the key for the tables made beyond them.
#[derive(Clone, Debug)]
#[expect(missing_docs, reason = "named as in the config")]
pub struct Tuning {
    pub hash_key: HashKey,
    pub set_max_intset_entries: usize,
    pub set_max_listpack_entries: usize,
    pub set_max_listpack_value: usize,
    pub hash_max_listpack_entries: usize,
    pub hash_max_listpack_value: usize,
    pub zset_max_listpack_entries: usize,
    pub zset_max_listpack_value: usize,
    pub list_max_listpack_size: i32,
    pub list_compress_depth: usize,
    pub stream_node_max_bytes: usize,
    pub stream_node_max_entries: usize,
    pub hll_sparse_max_bytes: usize,
}

impl Default for Tuning {
    fn default() -> Self {
        Self {
            hash_key: HashKey::default(),
            set_max_intset_entries: 512,
            set_max_listpack_entries: 128,
            set_max_listpack_value: 64,
            hash_max_listpack_entries: 512,
            hash_max_listpack_value: 64,
            zset_max_listpack_entries: 128,
            zset_max_listpack_value: 64,
            list_max_listpack_size: -2,
            list_compress_depth: 0,
            stream_node_max_bytes: 4096,
            stream_node_max_entries: 100,
            hll_sparse_max_bytes: 3000,
        }
    }
}

#[cfg(test)]
impl Tuning {
    /// Thresholds that a short test crosses.
    pub(crate) fn tiny() -> Self {
        Self {
            set_max_intset_entries: 6,
            set_max_listpack_entries: 8,
            set_max_listpack_value: 8,
            hash_max_listpack_entries: 8,
            hash_max_listpack_value: 8,
            zset_max_listpack_entries: 8,
            zset_max_listpack_value: 8,
            list_max_listpack_size: 3,
            list_compress_depth: 1,
            stream_node_max_entries: 3,
            ..Self::default()
        }
    }
}
