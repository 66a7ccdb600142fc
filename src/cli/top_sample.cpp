#include "cli/top_sample.h"

#include <fmt/core.h>

#include <algorithm>

#include "cli/quantities.h"
#include "cli/table.h"

namespace hither::cli {
namespace {

std::uint64_t hits_of(const proto::ActivityReport& activity) {
  return activity.memory_hits() + activity.disk_hits();
}

/// Nothing if there is nothing to divide by.
std::optional<double> ratio(std::uint64_t part, std::uint64_t whole) {
  return whole == 0 ? std::nullopt : std::optional(static_cast<double>(part) / static_cast<double>(whole));
}

std::string flow(double bytes_per_s) { return format_size(static_cast<std::uint64_t>(bytes_per_s)) + "/s"; }

std::string percentage(std::optional<double> share) {
  return share ? fmt::format("{:.1f}% hits", *share * 100) : "no reads";
}

std::string latency(std::optional<double> time_us) {
  if (!time_us) {
    return "-";
  }
  return *time_us < 1000 ? fmt::format("{:.0f} us", *time_us) : fmt::format("{:.1f} ms", *time_us / 1000);
}

}  // namespace

TopSample TopSample::between(const proto::MountReport& before, MountStatus after) {
  const proto::MountReport now = after.report.value_or(before);
  const proto::ActivityReport& then = before.activity();
  const proto::ActivityReport& activity = now.activity();
  const std::uint64_t interval_ns = activity.age_ns() - then.age_ns();
  const auto per_s = [interval_ns](std::uint64_t count) {
    return ratio(count, interval_ns).value_or(0) * 1e9;
  };
  const std::uint64_t new_hits = hits_of(activity) - hits_of(then);
  TopSample sample{.status = std::move(after),
                   .interval_s = static_cast<double>(interval_ns) / 1e9,
                   .read_bytes_per_s = per_s(activity.bytes_read() - then.bytes_read()),
                   .written_bytes_per_s = per_s(activity.bytes_written() - then.bytes_written()),
                   .fetched_bytes_per_s = per_s(now.chunk_bytes_fetched() - before.chunk_bytes_fetched()),
                   .sent_bytes_per_s = per_s(now.chunk_bytes_sent() - before.chunk_bytes_sent()),
                   .server_waits_per_s = per_s(now.server_waits() - before.server_waits()),
                   .recalls_per_s = per_s(now.recalls() - before.recalls()),
                   .hit_ratio = ratio(new_hits, new_hits + activity.misses() - then.misses()),
                   .hits = hits_of(activity),
                   .misses = activity.misses()};
  using Reported = proto::ActivityReport::Operation;
  for (const Reported& one : activity.operations()) {
    const auto found = std::ranges::find(then.operations(), one.name(), &Reported::name);
    const Reported& earlier = found == then.operations().end() ? Reported::default_instance() : *found;
    const std::uint64_t count = one.count() - earlier.count();
    sample.operations.push_back({.name = one.name(),
                                 .per_s = per_s(count),
                                 .mean_us = ratio(one.time_ns() - earlier.time_ns(), count * 1000),
                                 .total = one.count()});
    sample.operations_per_s += per_s(count);
  }
  std::ranges::sort(sample.operations, std::greater(),
                    [](const Operation& one) { return std::tie(one.per_s, one.total, one.name); });
  return sample;
}

std::string TopSample::text() const {
  if (!status.report) {
    return verdict(status);
  }
  std::vector<Row> rows{{"", "operation", "per second", "mean", "total"}};
  for (const Operation& one : operations) {
    rows.push_back(
        {"", one.name, fmt::format("{:.1f}", one.per_s), latency(one.mean_us), std::to_string(one.total)});
  }
  return verdict(status) + link_details(*status.report) +
         detail_line("programs",
                     fmt::format("{:.0f} operations/s, reading {} and writing {}", operations_per_s,
                                 flow(read_bytes_per_s), flow(written_bytes_per_s))) +
         detail_line("network",
                     fmt::format("fetching {} and sending {}; {:.0f} waits/s", flow(fetched_bytes_per_s),
                                 flow(sent_bytes_per_s), server_waits_per_s)) +
         detail_line("cache", fmt::format("{} now; {} since it was mounted", percentage(hit_ratio),
                                          percentage(ratio(hits, hits + misses)))) +
         detail_line("leases",
                     fmt::format("{} held; {:.0f} recalls/s", status.report->leases(), recalls_per_s)) +
         "\n" + format_table("<<>>>", std::move(rows));
}

}  // namespace hither::cli
