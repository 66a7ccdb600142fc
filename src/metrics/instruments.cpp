#include "metrics/instruments.h"

#include <algorithm>

namespace hither::metrics {

void Histogram::observe(std::chrono::nanoseconds time) {
  const std::int64_t time_us = std::chrono::ceil<std::chrono::microseconds>(time).count();
  buckets_[static_cast<std::size_t>(std::ranges::lower_bound(kBoundsUs, time_us) - kBoundsUs.begin())].add();
  sum_ns_.add(static_cast<std::uint64_t>(std::max<std::int64_t>(time.count(), 0)));
}

std::uint64_t Histogram::count() const {
  std::uint64_t count = 0;
  for (const Counter& bucket : buckets_) {
    count += bucket.value();
  }
  return count;
}

}  // namespace hither::metrics
