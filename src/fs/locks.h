#pragma once

#include "proto/records.pb.h"

namespace hither::fs {

/// Whether two locks of different owners cannot both be held.
inline bool exclude_each_other(const proto::Lock& one, const proto::Lock& other) {
  return one.whole_file() == other.whole_file() && (one.exclusive() || other.exclusive()) &&
         one.first() <= other.last() && other.first() <= one.last();
}

}  // namespace hither::fs
