#include "server/chunked/timeline.h"

#include <fmt/core.h>

#include <array>

#include "fs/time.h"
#include "server/chunked/row_walk.h"
#include "server/sessions/keys.h"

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

struct Tick {
  kv::Version version = 0;
  proto::Time time;
};

/// The first in a range for which `holds`, which must then hold for the rest too.
Result<std::optional<Tick>> first_tick(kv::Store& store, kv::Version from, kv::Version to,
                                       const std::function<Result<bool>(const Tick&)>& holds) {
  std::optional<Tick> first;
  while (from < to) {
    const kv::Version middle = from + (to - from) / 2;
    HITHER_ASSIGN(const auto rows, store.scan(keys::tick(middle), keys::tick(to), 1, kv::kLatest));
    if (rows.empty()) {
      to = middle;
      continue;
    }
    Tick tick{.version = keys::number_in(rows.front().key, 0)};
    HITHER_ASSIGN(tick.time, parse_row<proto::Time>(rows.front()));
    HITHER_ASSIGN(const bool held, holds(tick));
    if (held) {
      first = std::move(tick);
      to = middle;
    } else {
      from = tick.version + 1;
    }
  }
  return first;
}

bool is_ahead(const proto::Time& tick, const proto::Time& now) {
  return tick.seconds() > now.seconds() + kClockSlackS;
}

}  // namespace

bool is_later(const proto::Time& one, const proto::Time& other, const proto::Time& now) {
  return fs::is_before(other, one) && !is_ahead(one, now);
}

Result<kv::Version> version_at(kv::Store& store, const proto::Time& time, const proto::Time& now,
                               kv::Version oldest, kv::Version newest) {
  const auto is_sane = [&](const Tick& tick) -> Result<bool> { return !is_ahead(tick.time, now); };
  const auto is_too_late = [&](const Tick& tick) -> Result<bool> {
    if (!is_ahead(tick.time, now)) {
      return fs::is_before(time, tick.time);
    }
    // The calendar has been set back since. All that is known is that it came before the next.
    HITHER_ASSIGN(const auto next, first_tick(store, tick.version + 1, newest + 1, is_sane));
    return next ? fs::is_before(time, next->time) : time.seconds() + 1 < now.seconds();
  };
  HITHER_ASSIGN(const auto later, first_tick(store, oldest + 1, newest + 1, is_too_late));
  return later ? later->version - 1 : newest;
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
