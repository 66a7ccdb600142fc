#include "sdk/session.h"

#include <fmt/core.h>
#include <unistd.h>

#include <condition_variable>
#include <mutex>

#include "base/host_name.h"
#include "base/log.h"

namespace hither::sdk {

Result<std::shared_ptr<Session>> Session::open(const net::Dial& dial, const Options& options,
                                               const client::VolumeKey& key) {
  // A cache of its own, because the smallest limit on a shared one would evict what the mounts keep.
  const client::Options chosen{
      .state_folder = options.state_folder,
      .cache_folder = options.cache_folder + "/sdk",
      .cache_size = options.cache_size,
      .label = fmt::format("{}:process {}", host_name(), getpid()),
      .sends_orphans = options.sends_orphans,
      .unlock = [key](std::uint32_t /*encryption*/) -> hither::Result<client::VolumeKey> { return key; }};
  HITHER_ASSIGN(auto client, client::Client::connect(dial, chosen));
  return std::make_shared<Session>(std::move(client), dial, options);
}

Session::Session(std::unique_ptr<client::Client> client, net::Dial dial, Options options)
    : client_(std::move(client)),
      dial_(std::move(dial)),
      options_(std::move(options)),
      follower_([this](const std::stop_token& stop) { follow_status(stop); }) {}

Session::~Session() {
  // A program that was interrupted still gives its leases back, or writers would wait a lease time.
  PatientCall patient(*this, std::chrono::seconds(2));
  if (const auto closed = client_->close(patient); !closed && closed.error().code != EINTR && !ended_) {
    log::warn("{}", closed.error().describe());
  }
  if (const std::uint64_t unsent = client_->status().unsent_changes; unsent != 0) {
    log::warn("{} changes are unsent, and are kept in {}; the next mount of the volume sends them", unsent,
              options_.state_folder);
  }
}

bool Session::PatientCall::interrupted(bool /*any_signal*/) {
  const Options& options = session_.options_;
  const Instant waiting_since = std::max(began_, session_.lost_at_.load());
  return session_.ended_ || BootClock::now() - options.patience >= waiting_since ||
         (BootClock::now() - began_ >= grace_ && options.interrupted && options.interrupted());
}

void Session::follow_status(const std::stop_token& stop) {
  constexpr std::chrono::milliseconds kGap{200};
  std::mutex mutex;
  std::condition_variable_any stopped;
  std::unique_lock lock(mutex);
  while (!stopped.wait_for(lock, stop, kGap, [&] { return stop.stop_requested(); })) {
    const client::Status status = client_->status();
    lost_at_ = status.connected ? Instant::max() : std::min(lost_at_.load(), BootClock::now());
    ended_ = status.ended;
  }
}

hither::Error Session::explain(const hither::Error& error) const {
  if (error.code != EINTR && error.code != EIO) {
    return error;
  }
  if (const client::Status status = client_->status(); status.ended) {
    // The server's own refusal has the errno that says why.
    const auto dialled = dial_();
    if (dialled) {
      (*dialled)->close();
    }
    return !dialled && dialled.error().message == status.problem ? dialled.error()
                                                                 : hither::Error{.message = status.problem};
  }
  if (error.code == EINTR && (!options_.interrupted || !options_.interrupted())) {
    return {.code = ETIMEDOUT, .message = "lost the server; check it and the link, then try again"};
  }
  return error;
}

}  // namespace hither::sdk
