#pragma once

#include <cstdint>
#include <map>

#include "proto/records.pb.h"

namespace hither::fs {

/// A set of numbers, held as half-open ranges that neither overlap nor touch.
class RangeSet {
 public:
  using Message = google::protobuf::RepeatedPtrField<proto::Range>;

  void add(std::uint64_t begin, std::uint64_t end);
  void add(const Message& ranges);
  void add_to(Message& ranges) const;

  /// The first number from `from` on that is not in the set.
  [[nodiscard]] std::uint64_t first_absent(std::uint64_t from) const;
  [[nodiscard]] bool contains(std::uint64_t number) const { return first_absent(number) != number; }

 private:
  std::map<std::uint64_t, std::uint64_t> ends_;  // By begin.
};

}  // namespace hither::fs
