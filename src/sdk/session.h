#pragma once

#include <atomic>
#include <thread>

#include "client/client.h"
#include "hither/volume.h"
#include "sdk/failure.h"

namespace hither::sdk {

/// The client behind open files. A mount's calls wait for a lost server for ever, and these only for the
/// program's patience. Thread-safe.
class Session {
 public:
  static Result<std::shared_ptr<Session>> open(const net::Dial& dial, const Options& options,
                                               const client::VolumeKey& key);

  Session(std::unique_ptr<client::Client> client, net::Dial dial, Options options);
  Session(const Session&) = delete;
  Session& operator=(const Session&) = delete;

  /// What cannot be sent stays in the journal, for the next mount of the volume.
  ~Session();

  /// Runs one of client/calls.h.
  template <typename Function, typename... Arguments>
  auto call(Function function, Arguments&&... arguments) {
    PatientCall patient(*this);  // NOLINT(misc-const-correctness): `function` changes it.
    auto result = function(client_->core(), patient, std::forward<Arguments>(arguments)...);
    return result ? result : decltype(result)(fail(explain(result.error())));
  }

  [[nodiscard]] client::Core& core() { return client_->core(); }
  [[nodiscard]] bool has_ended() const { return ended_; }

  class PatientCall final : public client::Call {
   public:
    /// For the first `grace` it does not heed the program's interruption.
    explicit PatientCall(const Session& session, Duration grace = {}) : session_(session), grace_(grace) {}
    bool interrupted(bool any_signal) override;

   private:
    const Session& session_;
    Duration grace_;
    Instant began_ = BootClock::now();
  };

 private:
  /// A call asks whether it is interrupted under the client's lock, so another thread must ask the client.
  void follow_status(const std::stop_token& stop);
  [[nodiscard]] hither::Error explain(const hither::Error& error) const;

  const std::unique_ptr<client::Client> client_;
  const net::Dial dial_;
  const Options options_;
  std::atomic<Instant> lost_at_ = Instant::max();
  std::atomic<bool> ended_ = false;
  std::jthread follower_;
};

}  // namespace hither::sdk
