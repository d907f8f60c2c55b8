//! The Memory section.

use super::Report;
use crate::engine::{Breakdown, Engine};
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
    let breakdown = engine.memory_breakdown();
    let (Breakdown { used, peak, at_start, for_replicas, .. }, resident) =
        (breakdown, memory::resident());
    let [allocated, active, allocator_resident] = memory::allocator_statistics();
    let percent =
        |part: usize, whole: usize| format!("{:.2}%", 100.0 * part as f64 / whole.max(1) as f64);
    report.size("used_memory", used);
    report.size("used_memory_rss", resident);
    report.size("used_memory_peak", peak);
    report.add("used_memory_peak_perc", percent(used, peak));
    report.add("used_memory_overhead", breakdown.overhead());
    report.add("used_memory_startup", at_start);
    report.add("used_memory_dataset", breakdown.dataset());
    report.add(
        "used_memory_dataset_perc",
        percent(breakdown.dataset(), used.saturating_sub(at_start)),
    );
    report.add("allocator_allocated", allocated);
    report.add("allocator_active", active);
    report.add("allocator_resident", allocator_resident);
    report.size("total_system_memory", memory::system_total());
    let (scripts, functions) = (engine.scripting.scripts_census, engine.scripting.functions_census);
    report.size("used_memory_lua", scripts.memory);
    report.add("used_memory_vm_eval", scripts.memory);
    report.add("used_memory_scripts_eval", scripts.overhead);
    report.add("number_of_cached_scripts", scripts.count);
    report.add("number_of_functions", functions.count);
    report.add("number_of_libraries", engine.scripting.sources.len());
    report.add("used_memory_vm_functions", functions.memory);
    report.size("used_memory_vm_total", scripts.memory + functions.memory);
    report.add("used_memory_functions", functions.overhead);
    report.size("used_memory_scripts", scripts.overhead + functions.overhead);
    report.size("maxmemory", engine.config.maxmemory);
    report.add("maxmemory_policy", engine.config.maxmemory_policy.name());
    report.ratio("allocator_frag", active, allocated);
    report.ratio("allocator_rss", allocator_resident, active);
    report.ratio("rss_overhead", resident, allocator_resident);
    report.ratio("mem_fragmentation", resident, used);
    report.add("mem_not_counted_for_evict", engine.uncounted_memory());
    report.add("mem_aof_buffer", engine.held_for_log());
    report.add("mem_replication_backlog", breakdown.backlog);
    report.add("mem_total_replication_buffers", breakdown.backlog + for_replicas);
    report.add("mem_clients_slaves", for_replicas);
    report.add("mem_clients_normal", breakdown.clients);
    report.add("mem_allocator", "jemalloc");
    report.add("lazyfree_pending_objects", engine.reclaimer.pending());
    report.add("lazyfreed_objects", engine.reclaimer.freed());
}
