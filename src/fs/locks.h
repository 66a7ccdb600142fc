#pragma once

#include "proto/records.pb.h"

namespace hither::fs {

/// Whether two locks of different owners cannot both be held.
inline bool exclude_each_other(const proto::Lock& one, const proto::Lock& other) {
  return one.whole_file() == other.whole_file() && (one.exclusive() || other.exclusive()) &&
         one.first() <= other.last() && other.first() <= one.last();
}

/// Whether the owner of `held` has no less than `part`.
inline bool covers(const proto::Lock& held, const proto::Lock& part) {
  return held.owner() == part.owner() && held.whole_file() == part.whole_file() &&
         (held.exclusive() || !part.exclusive()) && held.first() <= part.first() &&
         part.last() <= held.last();
}

}  // namespace hither::fs
