//! The Memory section.

use super::Report;
use crate::client::{Client, Peer};
use crate::engine::Engine;
use crate::memory;

fn human(bytes: usize) -> String {
    match (bytes.max(1).ilog2() / 10).min(5) as usize {
        0 => format!("{bytes}B"),
        power => format!(
            "{:.2}{}",
            bytes as f64 / (1_u64 << (10 * power)) as f64,
            ["K", "M", "G", "T", "P"][power - 1]
        ),
    }
}

impl Report {
    fn size(&mut self, name: &str, bytes: usize) {
        self.add(name, bytes);
        self.add(format_args!("{name}_human"), human(bytes));
    }

    fn ratio(&mut self, name: &str, part: usize, whole: usize) {
        self.add(
            format_args!("{name}_ratio"),
            format_args!("{:.2}", part as f64 / whole.max(1) as f64),
        );
        self.add(format_args!("{name}_bytes"), part as i64 - whole as i64);
    }
}

pub(super) fn memory(engine: &mut Engine, report: &mut Report) {
    let (used, resident) = (memory::used(), memory::resident());
    let [allocated, active, allocator_resident] = memory::allocator_statistics();
    engine.stats.peak_memory = engine.stats.peak_memory.max(used);
    let (peak, at_start) = (engine.stats.peak_memory, engine.stats.memory_at_start);
    let buffers = |client: &Client| client.input.1 + client.unsent();
    let clients: usize =
        engine.clients.iter().filter(|client| client.peer != Peer::Replica).map(buffers).sum();
    let (stream, for_replicas) =
        (engine.replication.backlog.memory_usage(), engine.uncounted_memory());
    let tables: usize = engine.keyspace.indexes().map(|db| engine.keyspace.overhead(db)).sum();
    let overhead = at_start + clients + stream + tables;
    let percent =
        |part: usize, whole: usize| format!("{:.2}%", 100.0 * part as f64 / whole.max(1) as f64);
    report.size("used_memory", used);
    report.size("used_memory_rss", resident);
    report.size("used_memory_peak", peak);
    report.add("used_memory_peak_perc", percent(used, peak));
    report.add("used_memory_overhead", overhead);
    report.add("used_memory_startup", at_start);
    report.add("used_memory_dataset", used.saturating_sub(overhead));
    report.add(
        "used_memory_dataset_perc",
        percent(used.saturating_sub(overhead), used.saturating_sub(at_start)),
    );
    report.add("allocator_allocated", allocated);
    report.add("allocator_active", active);
    report.add("allocator_resident", allocator_resident);
    report.size("total_system_memory", memory::system_total());
    report.size("maxmemory", engine.config.maxmemory);
    report.add("maxmemory_policy", engine.config.maxmemory_policy.name());
    report.ratio("allocator_frag", active, allocated);
    report.ratio("allocator_rss", allocator_resident, active);
    report.ratio("rss_overhead", resident, allocator_resident);
    report.ratio("mem_fragmentation", resident, used);
    report.add("mem_not_counted_for_evict", for_replicas);
    report.add("mem_replication_backlog", stream.saturating_sub(for_replicas));
    report.add("mem_total_replication_buffers", stream);
    report.add("mem_clients_slaves", for_replicas);
    report.add("mem_clients_normal", clients);
    report.add("mem_allocator", "jemalloc");
    report.add("lazyfree_pending_objects", engine.reclaimer.pending());
    report.add("lazyfreed_objects", engine.reclaimer.freed());
}
