#pragma once

#include <condition_variable>
#include <future>
#include <set>
#include <thread>

#include "client/profile.h"
#include "net/tls_context.h"
#include "proxy/supply.h"

namespace hither::proxy {

/// The proxy's standing with one volume. A thread keeps its offer up. The volume is served only while it is,
/// since only then does the proxy hear of revocations and mended chunks, and can it get what it lacks.
/// Thread-safe.
class Origin {
 public:
  struct Service {
    net::TlsContext context;
    std::shared_ptr<Supply> supply;
  };

  /// `profile` is what `folders` hold under `name`.
  Origin(Depot& depot, client::Folders folders, std::string name, const client::Profile& profile,
         net::Dial dial);
  Origin(const Origin&) = delete;
  Origin& operator=(const Origin&) = delete;
  ~Origin() = default;

  /// Starts to offer `address`. The result is that of the first try.
  std::future<Result<void>> start(net::Address address);

  /// Withdraws the offer, and fails the requests that wait for the origin. The second waits for the first.
  void begin_stopping() { thread_.request_stop(); }
  void stop() { thread_ = {}; }

  /// Nothing while the server is out of reach. It is there before the offer is sent, since clients may hear
  /// of the offer before the proxy has its answer.
  [[nodiscard]] std::optional<Service> service() const;

  /// Whether that answer has come. Until then, has_revoked() may know too few.
  [[nodiscard]] bool is_offered() const;

  /// Whether the server has said that it has barred this client.
  [[nodiscard]] bool has_revoked(const std::string& client) const;

  /// What its certificate says.
  [[nodiscard]] const net::Peer& holder() const { return holder_; }

 private:
  void run(const std::stop_token& stop);
  Result<void> serve(const std::stop_token& stop);
  Result<void> keep_offering(const std::stop_token& stop, client::Channel& channel,
                             const std::shared_ptr<Supply>& supply);
  Result<void> present_certificate(const net::Peer& server, const std::shared_ptr<Supply>& supply);
  void note_offered();
  void hear(const net::Frame& push, Supply& supply);
  void report(const Result<void>& outcome);

  Depot& depot_;
  const client::Folders folders_;
  const std::string name_;
  const std::string volume_id_;
  const std::string volume_name_;
  const net::Peer holder_;
  const net::Dial dial_;

  // Of the thread.
  net::Address address_;
  std::optional<std::promise<Result<void>>> first_outcome_;
  std::optional<int> reported_;  ///< The code of the last outcome.

  mutable std::mutex mutex_;
  std::condition_variable_any changed_;
  std::optional<Service> service_;
  bool offered_ = false;
  std::set<std::string> revoked_;
  std::optional<Error> loss_;  ///< Of the present connection.
  std::jthread thread_;
};

/// Whether the server has turned the proxy away, as opposed to being out of reach.
[[nodiscard]] bool is_refusal(const Error& error);

}  // namespace hither::proxy
