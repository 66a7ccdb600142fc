#include "agent/failures.h"

#include <utility>

#include "base/log.h"

namespace hither::agent {
namespace {

Result<void> summarise(const Error& last, std::uint64_t count) {
  if (count == 0) {
    return {};
  }
  return fail(last.code, last.describe() + (count > 1 ? "; the agent's log names more such failures" : ""));
}

}  // namespace

void Failures::note(const Error& error, bool is_reported) {
  log::warn("{}", error.describe());
  const std::scoped_lock lock(mutex_);
  ++count_;
  last_ = error;
  if (!is_reported) {
    ++unreported_;
    last_unreported_ = error;
  }
}

Result<void> Failures::take() {
  const std::scoped_lock lock(mutex_);
  return summarise(last_unreported_, std::exchange(unreported_, 0));
}

std::uint64_t Failures::count() {
  const std::scoped_lock lock(mutex_);
  return count_;
}

Result<void> Failures::since(std::uint64_t earlier) {
  const std::scoped_lock lock(mutex_);
  return summarise(last_, count_ - earlier);
}

}  // namespace hither::agent
