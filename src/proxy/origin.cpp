#include "proxy/origin.h"

#include "base/log.h"
#include "net/messages.h"
#include "proto/proxy.pb.h"

namespace hither::proxy {
namespace {

using namespace std::chrono_literals;

constexpr Duration kLookGap = 250ms;
constexpr Duration kRedialDelay = 250ms;
constexpr Duration kDelayAfterRefusal = 10s;

/// The offer is repeated, because only sending shows that a link is cut or a server frozen.
constexpr Duration kOfferGap = 1s;

/// The Dial renews the certificate in the profile, a month before it would matter.
constexpr Duration kCertificateGap = 1min;

}  // namespace

bool is_refusal(const Error& error) {
  return error.code == EACCES || error.code == net::kRetired || error.code == net::kRevoked ||
         error.code == EUSERS;
}

Origin::Origin(Depot& depot, client::Folders folders, std::string name, const client::Profile& profile,
               net::Dial dial)
    : depot_(depot),
      folders_(std::move(folders)),
      name_(std::move(name)),
      volume_id_(profile.volume_id()),
      volume_name_(profile.volume_name()),
      holder_(profile.identity.certificate.holder()),
      dial_(std::move(dial)) {}

std::future<Result<void>> Origin::start(net::Address address) {
  address_ = std::move(address);
  std::future<Result<void>> outcome = first_outcome_.emplace().get_future();
  thread_ = std::jthread([this](const std::stop_token& stop) { run(stop); });
  return outcome;
}

std::optional<Origin::Service> Origin::service() const {
  const std::scoped_lock lock(mutex_);
  return service_;
}

bool Origin::is_offered() const {
  const std::scoped_lock lock(mutex_);
  return offered_;
}

bool Origin::has_revoked(const std::string& client) const {
  const std::scoped_lock lock(mutex_);
  return revoked_.contains(client);
}

void Origin::run(const std::stop_token& stop) {
  while (true) {
    const Result<void> served = serve(stop);
    if (served || stop.stop_requested()) {
      return;
    }
    report(served);
    if (served.error().code == net::kRetired) {
      return;
    }
    std::unique_lock lock(mutex_);
    changed_.wait_for(lock, stop, is_refusal(served.error()) ? kDelayAfterRefusal : kRedialDelay,
                      [] { return false; });
    if (stop.stop_requested()) {
      return;
    }
    loss_.reset();
  }
}

/// For as long as one connection lasts.
Result<void> Origin::serve(const std::stop_token& stop) {
  HITHER_ASSIGN(const std::shared_ptr<net::Connection> connection, dial_());
  const auto supply = std::make_shared<Supply>(depot_, volume_id_, dial_);
  const auto on_push = [this, supply](const net::Frame& frame) { hear(frame, *supply); };
  const auto on_close = [this](const Error& cause) {
    const std::scoped_lock lock(mutex_);
    loss_ = cause;
    changed_.notify_all();
  };
  Result<void> outcome;
  {
    client::Channel channel(connection, {.on_push = on_push, .on_close = on_close});
    const std::stop_callback interrupt(stop, [&] { connection->close(); });
    outcome = keep_offering(stop, channel, supply);
  }
  {
    const std::scoped_lock lock(mutex_);
    service_.reset();
    offered_ = false;
  }
  supply->stop();
  return outcome;
}

Result<void> Origin::keep_offering(const std::stop_token& stop, client::Channel& channel,
                                   const std::shared_ptr<Supply>& supply) {
  HITHER_TRY(channel.greet());
  proto::OfferProxy offer;
  offer.set_address(address_.text());
  Instant next_certificate;
  Instant next_offer;
  while (!stop.stop_requested()) {
    if (BootClock::now() >= next_certificate) {
      next_certificate = BootClock::now() + kCertificateGap;
      HITHER_TRY(present_certificate(channel.connection().peer(), supply));
    }
    if (BootClock::now() >= next_offer) {
      HITHER_TRY(channel.exchange(net::make_frame(proto::VERB_OFFER_PROXY, offer)));
      next_offer = BootClock::now() + kOfferGap;
      note_offered();
      report({});
    }
    supply->replace_stuck_connections();
    std::unique_lock lock(mutex_);
    changed_.wait_for(lock, stop, kLookGap, [this] { return loss_.has_value(); });
    if (loss_) {
      return fail(*loss_);
    }
  }
  return {};
}

Result<void> Origin::present_certificate(const net::Peer& server, const std::shared_ptr<Supply>& supply) {
  HITHER_ASSIGN(const net::Certificate authority, net::Certificate::from_pem(server.authority));
  const Result<client::Profile> profile = client::load_profile(folders_, name_);
  const std::scoped_lock lock(mutex_);
  if (profile) {
    service_ = {.context = net::TlsContext::for_server(profile->identity, authority), .supply = supply};
  }
  // The certificate that it has will do for weeks.
  return profile || service_ ? Result<void>() : fail(profile.error());
}

/// The server sends its revocations ahead of its answer to the offer.
void Origin::note_offered() {
  const std::scoped_lock lock(mutex_);
  offered_ = true;
}

void Origin::hear(const net::Frame& push, Supply& supply) {
  if (push.verb == proto::VERB_REPORT_DAMAGE) {
    if (auto mended = net::parse<proto::Digests>(push)) {
      supply.forget(*std::move(mended), [] {});
    }
  } else if (push.verb == proto::VERB_REVOKED) {
    if (const auto revoked = net::parse<proto::Revoked>(push)) {
      const std::scoped_lock lock(mutex_);
      revoked_.insert(revoked->clients().begin(), revoked->clients().end());
    }
  }
}

void Origin::report(const Result<void>& outcome) {
  const bool was_up = reported_.value_or(0) == 0;
  const int code = outcome ? 0 : outcome.error().code;
  if (std::exchange(reported_, code) == code) {
    return;
  }
  if (outcome) {
    log::info("offered to the volume '{}' as {}, in the group '{}'", volume_name_, address_.text(),
              holder_.proxy_group);
  } else if (is_refusal(outcome.error())) {
    log::error("cannot serve the volume '{}': {}", volume_name_, outcome.error().describe());
  } else if (was_up) {
    log::warn("not serving the volume '{}' until its server answers: {}", volume_name_,
              outcome.error().describe());
  }
  if (first_outcome_) {
    first_outcome_->set_value(outcome);
    first_outcome_.reset();
  }
}

}  // namespace hither::proxy
