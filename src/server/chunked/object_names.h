#pragma once

#include <condition_variable>
#include <mutex>
#include <optional>
#include <string>
#include <vector>

#include "base/clock.h"

namespace hither::server {

/// For how long a remote store may still take an object after it was sent, or after its URL was signed.
inline constexpr std::chrono::seconds kWritableFor = std::chrono::hours(1);

/// Names that are on record as uploads, so that an object which a crash leaves behind can be found. They are
/// recorded ahead, in commits that happen anyway, so no write waits for that. Thread-safe.
class ObjectNames {
 public:
  struct Abandoned {
    std::string name;
    std::int64_t writable_until_s = 0;  ///< Until then the object may yet appear.
  };

  /// Nothing if none came in time.
  std::optional<std::string> take(Duration patience);

  /// How many to record and add().
  [[nodiscard]] std::size_t wanted();
  void add(std::vector<std::string> names);

  /// For a new epoch, in which they are no longer reserved.
  void clear();

  /// For one whose object could not be stored.
  void abandon(std::string name, std::int64_t writable_until_s = 0);
  std::vector<Abandoned> take_abandoned();

  /// From now on nobody waits for one.
  void stop_waiting();

 private:
  std::mutex mutex_;
  std::condition_variable added_;
  std::vector<std::string> stock_;
  std::vector<Abandoned> abandoned_;
  bool stopped_ = false;
};

}  // namespace hither::server
