#pragma once

#include <deque>
#include <map>
#include <memory>
#include <mutex>
#include <optional>
#include <string>
#include <string_view>

#include "net/connection.h"
#include "server/access/warden.h"

namespace hither::server {

/// The proxies that offer to serve one volume, and the clients that wait to hear of a change. It lives only
/// in memory, since a proxy offers again on each connection. See docs/protocol/proxies.md. Thread-safe, and
/// never blocks.
class ProxyRoll {
 public:
  using Link = std::shared_ptr<net::Connection>;

  explicit ProxyRoll(std::shared_ptr<const Warden> warden) : warden_(std::move(warden)) {}

  /// To be shown every request. True if it has dealt with it: an offer, a request for the list, or anything
  /// that a proxy may not ask.
  [[nodiscard]] bool take(const Link& link, const net::Frame& request);

  void disconnected(const Link& link);

  /// A damaged chunk has been replaced, so the proxies must drop their copies.
  void note_mended(std::string_view digest);

  void tell_of_revocations();

 private:
  struct Offer {
    Link link;
    std::string address;
    std::optional<std::size_t> revocations_told;
  };

  Result<void> offer(const Link& link, const net::Frame& request);
  Result<void> list(const Link& link, const net::Frame& request);
  void publish();
  void answer(const Link& link, net::Frame reply) const;

  /// Unless it has heard of them all.
  void tell_of_revocations(Offer& offer) const;

  const std::shared_ptr<const Warden> warden_;
  std::mutex mutex_;
  std::map<std::string, Offer> offers_;  ///< By the proxy's id.
  std::string listed_;                   ///< The same, as a proto::Proxies.
  std::map<Link, net::Frame> waiting_;   ///< Replies that lack only their message.
  std::deque<std::string> mended_;       ///< The latest, for proxies that were away.
};

}  // namespace hither::server
