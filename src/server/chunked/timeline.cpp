#include "server/chunked/timeline.h"

#include <fmt/core.h>

#include <array>

#include "fs/time.h"
#include "server/chunked/keys.h"
#include "server/chunked/row_walk.h"

namespace hither::server {
namespace {

std::string as_rfc_3339(std::time_t seconds) {
  std::tm parts{};
  std::array<char, 64> text{};
  if (gmtime_r(&seconds, &parts) == nullptr ||
      std::strftime(text.data(), text.size(), "%FT%TZ", &parts) == 0) {
    return fmt::format("{} s after 1970", seconds);
  }
  return text.data();
}

}  // namespace

bool is_later(const proto::Time& tick, const proto::Time& time, const proto::Time& now) {
  return fs::is_before(time, tick) && tick.seconds() <= now.seconds() + kClockSlackS;
}

Result<kv::Version> version_at(kv::Store& store, const proto::Time& time, const proto::Time& now,
                               kv::Version oldest, kv::Version newest) {
  // The answer is the version before the first tick that is later. The ticks below `from` are not.
  for (kv::Version from = oldest + 1, to = newest + 1; from < to;) {
    const kv::Version middle = from + (to - from) / 2;
    HITHER_ASSIGN(const auto rows, store.scan(keys::tick(middle), keys::tick(to), 1, kv::kLatest));
    if (rows.empty()) {
      to = middle;
      continue;
    }
    HITHER_ASSIGN(const auto tick, parse_row<proto::Time>(rows.front()));
    const kv::Version version = keys::number_in(rows.front().key, 0);
    if (is_later(tick, time, now)) {
      newest = version - 1;
      to = middle;
    } else {
      from = version + 1;
    }
  }
  return newest;
}

proto::Time earliest_time(const proto::Volume& volume, const proto::Time& now) {
  proto::Time retained = now;
  retained.set_seconds(now.seconds() - static_cast<std::int64_t>(volume.retention_s()));
  return is_later(volume.horizon_time(), retained, now) ? volume.horizon_time() : retained;
}

Result<void> check_time(const proto::Volume& volume, const proto::Time& time, const proto::Time& now) {
  if (time.seconds() > now.seconds() + kClockSlackS) {
    return fail(ERANGE, fmt::format("{} is still to come; by the server's clock it is now {}",
                                    as_rfc_3339(time.seconds()), as_rfc_3339(now.seconds())));
  }
  if (const proto::Time earliest = earliest_time(volume, now); fs::is_before(time, earliest)) {
    return fail(ERANGE, fmt::format("the volume's history does not reach back to {}; the earliest time is {}",
                                    as_rfc_3339(time.seconds()), as_rfc_3339(whole_seconds(earliest))));
  }
  return {};
}

}  // namespace hither::server
