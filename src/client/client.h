#pragma once

#include <memory>

#include "base/result.h"
#include "client/call.h"
#include "client/options.h"
#include "client/status.h"
#include "net/connection.h"

namespace hither::client {

struct Core;

/// One session with a volume: its leases, journal and caches. Front ends reach files through the calls in
/// client/calls.h. Thread-safe.
class Client {
 public:
  /// Connects, sends what dead clients of this volume left in their journals, and opens a session.
  static Result<std::unique_ptr<Client>> connect(const net::Dial& dial, const Options& options);

  /// Without close(), stops as a crash would: the journal keeps what is unsent.
  ~Client();

  /// Returns when the server holds everything written so far. Waits for as long as the server is out of
  /// reach, unless `call` is interrupted. Reports a conflict or a refused change once.
  Result<void> sync(Call& call);

  /// Syncs, then ends the session and removes the journal. No other call may be running, or follow.
  Result<void> close(Call& call);

  [[nodiscard]] Status status() const;

  /// With the volume's figures as they are now, if the server answers within about a second.
  [[nodiscard]] Status fresh_status();

  [[nodiscard]] Core& core() { return *core_; }

  explicit Client(std::unique_ptr<Core> core);

 private:
  std::unique_ptr<Core> core_;
};

}  // namespace hither::client
