#include "cli/mount_metrics.h"

#include "cli/mount_service.h"
#include "cli/status_text.h"
#include "metrics/mount_figures.h"

namespace hither::cli {
namespace {

void write_calls(metrics::Page& page, const metrics::MountFigures& figures) {
  page.histograms("mount_operation_seconds", "Calls of programs that reached the mount.", "operation",
                  figures.operation_time);
  page.counter("mount_read_bytes_total", "Bytes that those calls read.", figures.bytes_read.value());
  page.counter("mount_written_bytes_total", "Bytes that those calls wrote.", figures.bytes_written.value());
  page.begin("mount_cache_hits_total", metrics::Page::Type::kCounter, "Frames that a read found in a cache.");
  page.sample("cache", "memory", figures.memory_hits.value());
  page.sample("cache", "disk", figures.disk_hits.value());
  page.counter("mount_cache_misses_total", "Frames that a read had to wait for.", figures.misses.value());
}

void write_session(metrics::Page& page, const proto::MountReport& report) {
  page.gauge("mount_connected", "1 while it is connected to the server.", report.connected() ? 1 : 0);
  page.seconds("mount_round_trip_seconds", "To the server and back.",
               std::chrono::microseconds(report.round_trip_us()));
  page.gauge("mount_unsent_changes", "Changes that only this machine has.", report.unsent_changes());
  page.gauge("mount_unsent_bytes", "File content that only this machine has.", report.unsent_bytes());
  page.counter("mount_sent_bytes_total", "File content that was uploaded.", report.chunk_bytes_sent());
  page.counter("mount_fetched_bytes_total", "File content that was downloaded.",
               report.chunk_bytes_fetched());
  page.counter("mount_batches_total", "Batches of changes that were sent.", report.batches());
  page.counter("mount_server_waits_total", "Times that a call waited for the server.", report.server_waits());
  page.gauge("mount_leases", "Leases that it holds.", report.leases());
  page.counter("mount_recalls_total", "Recalls from the server.", report.recalls());
  page.gauge("mount_conflicts", "Conflicts that 'hither status' lists.",
             static_cast<std::uint64_t>(report.conflicts_size()));
}

Result<void> health_of(const proto::MountReport& report) {
  if (!report.connected() || !report.problem().empty()) {
    return fail(ENOTCONN, describe_trouble(report));
  }
  return report.ending() ? fail(ENOTCONN, "it is being unmounted") : Result<void>();
}

}  // namespace

Result<std::unique_ptr<metrics::Endpoint>> start_mount_metrics(const std::optional<net::Address>& address,
                                                               MountService& service) {
  if (!address) {
    return nullptr;
  }
  const auto collect = [&service](metrics::Page& page) {
    write_calls(page, metrics::mount());
    write_session(page, service.report());
  };
  return metrics::Endpoint::start(
      *address, {.collect = collect, .health = [&service] { return health_of(service.report()); }});
}

proto::ActivityReport report_activity(Duration age) {
  const metrics::MountFigures& figures = metrics::mount();
  proto::ActivityReport activity;
  for (const auto& [name, time] : figures.operation_time.members()) {
    proto::ActivityReport::Operation& operation = *activity.add_operations();
    operation.set_name(name);
    operation.set_count(time.count());
    operation.set_time_ns(time.sum_ns());
  }
  activity.set_bytes_read(figures.bytes_read.value());
  activity.set_bytes_written(figures.bytes_written.value());
  activity.set_memory_hits(figures.memory_hits.value());
  activity.set_disk_hits(figures.disk_hits.value());
  activity.set_misses(figures.misses.value());
  activity.set_age_ns(static_cast<std::uint64_t>(age.count()));
  return activity;
}

}  // namespace hither::cli
