#pragma once

#include <memory>
#include <string>

#include "base/result.h"
#include "client/client.h"

namespace hither::agent {

struct Options {
  std::string socket;
  std::string state_folder;  ///< For shadows, which hold unsent writes, and for what is rescued from them.
  std::string stage_folder;  ///< This agent's alone.
  std::uint64_t cache_size = 0;
  bool read_only = false;
  bool raw_ids = false;
};

/// A client's volume, shown to the programs that have the preload library. Thread-safe.
class Agent {
 public:
  /// Serves on threads of its own. `client` must outlive it.
  static Result<std::unique_ptr<Agent>> start(client::Client& client, const Options& options);

  virtual ~Agent() = default;

  /// A descriptor that polls readable once it has been unused for long enough. It takes no more callers then.
  [[nodiscard]] virtual int unused_event() const = 0;

  /// As the client's, but with all that programs have written. Reports once what the client refused.
  virtual Result<void> sync(client::Call& call) = 0;

  /// Fails the calls that are waiting and all later ones, and settles for the last time. What the client
  /// does not take before `call` is interrupted is kept in the state folder.
  virtual Result<void> stop(client::Call& call) = 0;
};

}  // namespace hither::agent
