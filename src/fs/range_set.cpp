#include "fs/range_set.h"

#include <algorithm>

namespace hither::fs {

void RangeSet::add(std::uint64_t begin, std::uint64_t end) {
  if (begin >= end) {
    return;
  }
  auto next = ends_.upper_bound(begin);
  if (next != ends_.begin() && std::prev(next)->second >= begin) {
    --next;
  }
  while (next != ends_.end() && next->first <= end) {
    begin = std::min(begin, next->first);
    end = std::max(end, next->second);
    next = ends_.erase(next);
  }
  ends_.emplace_hint(next, begin, end);
}

void RangeSet::add(const Message& ranges) {
  for (const proto::Range& range : ranges) {
    add(range.begin(), range.end());
  }
}

void RangeSet::add_to(Message& ranges) const {
  for (const auto& [begin, end] : ends_) {
    proto::Range& range = *ranges.Add();
    range.set_begin(begin);
    range.set_end(end);
  }
}

std::uint64_t RangeSet::first_absent(std::uint64_t from) const {
  const auto next = ends_.upper_bound(from);
  return next == ends_.begin() ? from : std::max(from, std::prev(next)->second);
}

}  // namespace hither::fs
