#include "server/chunked/proxy_roll.h"

#include "base/log.h"
#include "net/address.h"
#include "net/messages.h"
#include "proto/proxy.pb.h"

namespace hither::server {
namespace {

constexpr std::size_t kMostProxies = 64;
constexpr std::size_t kMostMendsKept = 16384;

/// These requests are parsed on a network thread.
constexpr std::size_t kLongestRequest = 64 * kKiB;

bool is_for_proxies(std::uint8_t verb) {
  return verb == proto::VERB_GREET || verb == proto::VERB_RENEW || verb == proto::VERB_GET_CHUNKS ||
         verb == proto::VERB_PUT_CHUNKS;
}

}  // namespace

bool ProxyRoll::take(const Link& link, const net::Frame& request) {
  Result<void> outcome;
  if (request.verb != proto::VERB_OFFER_PROXY && request.verb != proto::VERB_LIST_PROXIES) {
    if (link->peer().proxy_group.empty() || is_for_proxies(request.verb)) {
      return false;
    }
    outcome =
        fail(EACCES, "this profile is a proxy's; join with an invitation that was made without --proxy");
  } else if (request.message.size() > kLongestRequest) {
    outcome = fail(EPROTO, "a request about proxies is too long");
  } else {
    outcome = request.verb == proto::VERB_OFFER_PROXY ? offer(link, request) : list(link, request);
  }
  if (!outcome) {
    link->send(net::make_failure(request, outcome.error()));
  }
  return true;
}

void ProxyRoll::disconnected(const Link& link) {
  const std::scoped_lock lock(mutex_);
  waiting_.erase(link);
  if (const auto found = offers_.find(link->peer().client);
      found != offers_.end() && found->second.link == link) {
    log::info("the proxy at {} has left the group '{}'", found->second.address, link->peer().proxy_group);
    offers_.erase(found);
    publish();
  }
}

void ProxyRoll::note_mended(std::string_view digest) {
  proto::Digests digests;
  digests.add_digests(std::string(digest));
  const std::scoped_lock lock(mutex_);
  mended_.emplace_back(digest);
  if (mended_.size() > kMostMendsKept) {
    mended_.pop_front();
  }
  for (const auto& [id, offer] : offers_) {
    offer.link->send(net::make_frame(proto::VERB_REPORT_DAMAGE, digests));
  }
}

void ProxyRoll::tell_of_revocations() {
  const std::scoped_lock lock(mutex_);
  for (auto& [id, offer] : offers_) {
    tell_of_revocations(offer);
  }
}

void ProxyRoll::tell_of_revocations(Offer& offer) const {
  const std::vector<std::string> clients = warden_->revoked();
  if (std::exchange(offer.revocations_told, clients.size()) != clients.size()) {
    proto::Revoked revoked;
    revoked.mutable_clients()->Add(clients.begin(), clients.end());
    offer.link->send(net::make_frame(proto::VERB_REVOKED, revoked));
  }
}

Result<void> ProxyRoll::offer(const Link& link, const net::Frame& request) {
  const net::Peer& peer = link->peer();
  if (peer.proxy_group.empty()) {
    return fail(EACCES, "only a proxy may offer itself; run 'hither invite --proxy GROUP' on the server");
  }
  HITHER_ASSIGN(const auto message, net::parse<proto::OfferProxy>(request));
  HITHER_ASSIGN(const net::Address address, net::parse_address(message.address()));

  const std::scoped_lock lock(mutex_);
  if (!offers_.contains(peer.client) && offers_.size() >= kMostProxies) {
    return fail(EUSERS, fmt::format("the volume has {} proxies already; stop one of them", kMostProxies));
  }
  Offer& offer = offers_[peer.client];
  if (offer.link != link) {
    if (offer.link) {
      offer.link->close();  // It would hear of no more mends.
    }
    offer = {.link = link, .address = address.text()};
    log::info("the proxy at {} has joined the group '{}'", offer.address, peer.proxy_group);
    proto::Digests digests;
    digests.mutable_digests()->Add(mended_.begin(), mended_.end());
    link->send(net::make_frame(proto::VERB_REPORT_DAMAGE, digests));
    publish();
  }
  // Before the reply, which a proxy waits for. A server of a cluster may have learnt of one by itself.
  tell_of_revocations(offer);
  link->send(net::make_reply(request));
  return {};
}

Result<void> ProxyRoll::list(const Link& link, const net::Frame& request) {
  HITHER_ASSIGN(const auto message, net::parse<proto::ListProxies>(request));
  const std::scoped_lock lock(mutex_);
  if (!message.has_known() || message.known().SerializeAsString() != listed_) {
    answer(link, net::make_reply(request));
    return {};
  }
  // One waits on each connection, which bounds them.
  if (auto earlier = waiting_.extract(link)) {
    answer(link, std::move(earlier.mapped()));
  }
  waiting_.emplace(link, net::make_reply(request));
  return {};
}

void ProxyRoll::publish() {
  proto::Proxies all;
  for (const auto& [id, offer] : offers_) {
    proto::ListedProxy& listed = *all.add_proxies();
    listed.set_id(id);
    listed.set_group(offer.link->peer().proxy_group);
    listed.set_address(offer.address);
  }
  listed_ = all.SerializeAsString();
  for (auto& [link, reply] : std::exchange(waiting_, {})) {
    answer(link, std::move(reply));
  }
}

void ProxyRoll::answer(const Link& link, net::Frame reply) const {
  reply.message = listed_;
  link->send(std::move(reply));
}

}  // namespace hither::server
