#pragma once

#include <vector>

#include "kv/store.h"

namespace hither::server {

/// The part of a command that reads too much for the coordinator's thread. One thread has it at a time.
class Job {
 public:
  explicit Job(std::vector<kv::Version> versions) : versions_(std::move(versions)) {}
  virtual ~Job() = default;

  /// Does a bounded amount, and only reads the stores.
  virtual void work() = 0;

  /// What it reads, which must be kept meanwhile. Any thread may ask.
  [[nodiscard]] const std::vector<kv::Version>& versions() const { return versions_; }

 private:
  const std::vector<kv::Version> versions_;
};

}  // namespace hither::server
