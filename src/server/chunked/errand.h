#pragma once

#include <functional>
#include <optional>

#include "server/chunked/cloner.h"
#include "server/chunked/differ.h"
#include "server/sessions/session_host.h"

namespace hither::server {

/// A command that has not been answered yet.
struct Errand {
  using Answer = std::function<void(Result<proto::Outcome>)>;
  enum class Stage : std::uint8_t { kAttempt, kJobIsDue, kJobIsRunning };

  proto::Command command;
  const void* owner = nullptr;  ///< Its connection, or whatever stands for the operator's call.
  Answer answer;
  std::size_t bytes = 0;
  std::optional<Asker> asker;  ///< None for the operator.
  bool cancelled = false;
  std::string path;  ///< Of its place in the volume, for the audit log.

  Needs needs;  ///< The leases that earlier attempts found in the way.
  bool must_flush = false;
  std::optional<Barrier> barrier;

  Stage stage = Stage::kAttempt;
  std::shared_ptr<Cloner> cloner;
  std::shared_ptr<Comparer> comparer;

  [[nodiscard]] std::shared_ptr<Job> job() const { return cloner ? std::shared_ptr<Job>(cloner) : comparer; }
};

/// One try at a command. All of it is thrown away if a lease turns out to be in the way.
struct Attempt {
  const Errand& errand;
  Places& places;
  proto::Volume volume;
  proto::Time now;
  Needs blocked;
  proto::Outcome outcome;

  // Set if the command goes on in a new job.
  std::shared_ptr<Cloner> cloner;
  std::shared_ptr<Comparer> comparer;
};

}  // namespace hither::server
