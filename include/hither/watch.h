#pragma once

#include <functional>
#include <memory>
#include <vector>

#include "hither/entry.h"
#include "hither/result.h"

namespace hither::sdk {

/// A committed change.
struct Event {
  enum class What : std::uint8_t {
    kCreate,
    kModify,
    kAttributes,
    kRemove,
    kRename,
    kExchange,
    kMoveIn,
    kMoveOut,
    kPublish,  ///< A file has appeared whole.
  };

  What what = What::kModify;
  std::string path;  ///< From the watched folder, which is "." itself.
  std::string from;  ///< Of a rename or an exchange.
  Kind kind = Kind::kFile;
  std::uint64_t size = 0;
  std::timespec time{};  ///< Of its commit, by the server's calendar.
  std::string cursor;    ///< Watching from here gives every later event, and not this one.
};

struct WatchOptions {
  std::string from;             ///< A cursor, or empty for now. One that has expired is an error.
  std::uint32_t window = 1024;  ///< The most events that are on their way, or not yet acknowledged.

  /// Hears that the server is out of reach. The watch goes on trying, and misses nothing.
  std::function<void(const Error&)> on_outage;
};

/// The changes under a folder, in the order of their commits. It follows the folder if that moves, and never
/// slows a writer. It may outlive its Volume. Not thread-safe.
class Watch {
 public:
  Watch(Watch&& other) noexcept;
  Watch& operator=(Watch&& other) noexcept;
  ~Watch();

  /// Just after all that next() has returned. At first, the place from which nothing is missed.
  [[nodiscard]] const std::string& cursor() const;

  /// Acknowledges what it returned before, and waits for at least one more event. ENOENT once the folder has
  /// been removed and all its events have been returned.
  [[nodiscard]] Result<std::vector<Event>> next();

 private:
  friend class Volume;
  struct State;
  explicit Watch(std::unique_ptr<State> state);

  std::unique_ptr<State> state_;
};

}  // namespace hither::sdk
