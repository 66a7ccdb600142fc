#pragma once

#include <cstdint>
#include <optional>
#include <span>
#include <string>
#include <string_view>
#include <vector>

#include "base/result.h"

/// The figures of one `hither bench`: as a table, as JSON, and beside those of another run.
namespace hither::bench {

enum class Status : std::uint8_t { kOk, kSkipped, kFailed };

/// Of one workload's timed part. The numbers are zero unless it is kOk.
struct Figures {
  std::string name;
  Status status = Status::kOk;
  std::string note;  ///< Why it failed or was skipped, or what qualifies the numbers.
  double p50_ms = 0;
  double p99_ms = 0;
  std::uint64_t bytes_in = 0;  ///< See Report::bytes_counted.
  std::uint64_t bytes_out = 0;
  std::uint64_t ops = 0;
  double duration_s = 0;
  std::optional<double> cold_ms;  ///< The two halves of an operation that reads cold, then warm.
  std::optional<double> warm_ms;
};

struct Report {
  std::string path;
  std::string sizes;          ///< In words. Runs of different sizes do not compare.
  std::string bytes_counted;  ///< What bytes_in and bytes_out count, in words.
  std::vector<Figures> workloads;
};

/// By nearest rank, so always one of the values. Zero if there are none.
double percentile(std::span<const double> sorted, double percent);

std::string as_table(const Report& report);
std::string as_json(const Report& report);

/// EINVAL unless as_json() could have written it.
Result<Report> from_json(std::string_view text);

struct Comparison {
  std::string markdown;
  std::size_t flagged = 0;
};

/// Flags each workload whose p50 in `b` is over `threshold_pct` worse than in `a`, or that only `b` failed.
Comparison compare(const Report& a, const Report& b, double threshold_pct);

}  // namespace hither::bench
