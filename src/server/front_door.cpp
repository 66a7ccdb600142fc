#include "server/front_door.h"

#include <algorithm>

#include "base/log.h"
#include "metrics/server_figures.h"
#include "net/messages.h"
#include "server/tenant.h"

namespace hither::server {
namespace {

constexpr std::size_t kMostPosted = 1024;
constexpr std::chrono::seconds kTimeToReturn{10};

/// A revoked client may keep dialling, and must not crowd out the rest of the audit log.
constexpr std::chrono::minutes kRefusalGap{1};

/// The same for strangers with bad invitations, all together.
constexpr std::chrono::seconds kStrangerGap{1};

net::Frame make_answer(const net::Frame& request, const Result<net::Certificate>& certificate) {
  if (!certificate) {
    return net::make_failure(request, certificate.error());
  }
  proto::Certified certified;
  certified.set_certificate(certificate->pem());
  return net::make_reply(request, certified);
}

/// The client hangs up once it has read why. Closing first would drop the reason.
void send_away(net::Connection& connection, net::Frame reason) {
  connection.send(std::move(reason));
  connection.start({.on_frame = [&connection](const net::Frame&) { connection.close(); }});
}

void turn_away(net::Connection& connection, const Error& reason) {
  // All the connections of a retired volume or a revoked client come back at once, and their refusal is no
  // news.
  log::write(
      reason.code == net::kRetired || reason.code == net::kRevoked ? log::Level::kDebug : log::Level::kWarn,
      fmt::format("refused {}: {}", connection.peer().address, reason.message));
  send_away(connection, net::make_failure({}, reason));
}

}  // namespace

void FrontDoor::receive(const net::Arrival& arrival) {
  net::Connection& connection = *arrival.connection;
  if (connection.peer().is_server) {
    if (arrival.standing >= net::Standing::kExpired) {
      turn_away(connection, {.code = EKEYEXPIRED, .message = "the servers' clocks are days apart; set them"});
      return;
    }
    connection.send(net::make_frame(proto::VERB_UNKNOWN));
    site_.receive_peer(arrival.connection);
    return;
  }
  if (const Result<void> allowed = arrival.certificate ? check_in(arrival.connection) : Result<void>();
      !allowed) {
    turn_away(connection, allowed.error());
    return;
  }
  if (!arrival.certificate || arrival.standing == net::Standing::kExpired) {
    receive_guest(arrival);
    return;
  }
  if (arrival.standing == net::Standing::kLapsed) {
    turn_away(connection, certificate_has_lapsed());
    return;
  }
  const auto on_renewal = [weak = weak_from_this(), certificate = *arrival.certificate](
                              net::Connection& asker, const net::Frame& request) {
    if (const auto self = weak.lock()) {
      asker.send(make_answer(request, self->registrar_.renew(request, certificate)));
    }
  };
  const Result<void> admitted = site_.admit(connection.peer().volume, [&](Volume& volume) {
    welcome(arrival);
    volume.attach(arrival.connection, on_renewal);
  });
  if (admitted) {
    return;
  }
  if (admitted.error().code != EAGAIN || !post([this, arrival] { redirect(arrival); })) {
    turn_away(connection, admitted.error());
  }
}

/// Under one lock, so that a connection is either refused here or found by read_revocations().
Result<void> FrontDoor::check_in(const std::shared_ptr<net::Connection>& connection) {
  const net::Peer& peer = connection->peer();
  const std::scoped_lock lock(mutex_);
  if (!warden_->is_revoked(peer.client)) {
    auto& connections = by_client_[peer.client];
    std::erase_if(connections, [](const auto& one) { return one.expired(); });
    connections.push_back(connection);
    return {};
  }
  metrics::server().denials.add();
  const Instant now = BootClock::now();
  if (const auto [noted, is_first] = refusal_noted_at_.try_emplace(peer.client);
      is_first || now > noted->second + kRefusalGap) {
    noted->second = now;
    audit_.record("deny.connection", {{"volume", name_of_tenant(peer.volume)},
                                      {"client", peer.client},
                                      {"client_name", peer.name},
                                      {"address", peer.address},
                                      {"reason", "it is revoked"}});
  }
  return fail(client_is_revoked());
}

Result<void> FrontDoor::read_revocations() {
  HITHER_ASSIGN(const Roster::Records records, roster_.revoked());
  const std::scoped_lock lock(mutex_);
  for (const auto& [client, record] : records) {
    if (!warden_->revoke(client)) {
      continue;
    }
    for (const auto& one : std::exchange(by_client_[client], {})) {
      if (const auto open = one.lock()) {
        open->close();
      }
    }
  }
  return {};
}

void FrontDoor::show_servers(const std::vector<std::string>& addresses) {
  const std::scoped_lock lock(mutex_);
  const auto is_known = [this](const std::string& one) {
    return std::ranges::find(servers_, one) != servers_.end();
  };
  const bool has_news = !std::ranges::all_of(addresses, is_known);
  servers_ = addresses;
  if (!has_news) {
    return;
  }
  if (const Instant now = BootClock::now(); now > std::exchange(hung_up_at_, now) + kTimeToReturn) {
    hung_up_.clear();
  }
  for (const auto& [key, connections] : std::exchange(admitted_, {})) {
    for (const auto& one : connections) {
      if (const auto open = one.lock()) {
        open->close();
        ++hung_up_[key];
      }
    }
  }
}

std::size_t FrontDoor::connections_to(const std::string& key) {
  const std::scoped_lock lock(mutex_);
  const auto open = std::ranges::count_if(admitted_[key], [](const auto& one) { return !one.expired(); });
  return static_cast<std::size_t>(open) +
         (BootClock::now() < hung_up_at_ + kTimeToReturn ? hung_up_[key] : 0);
}

void FrontDoor::close() {
  closing_ = true;
  slow_work_.finish();
}

/// Under the lock.
proto::Admission FrontDoor::admission_for(const net::Arrival& arrival) {
  proto::Admission admission;
  admission.set_should_renew(arrival.certificate && arrival.standing != net::Standing::kGood);
  admission.set_must_renew(arrival.certificate && arrival.standing == net::Standing::kExpired);
  admission.mutable_servers()->Add(servers_.begin(), servers_.end());
  admission.set_time_unix_ms(std::chrono::system_clock::now().time_since_epoch() /
                             std::chrono::milliseconds(1));
  return admission;
}

void FrontDoor::welcome(const net::Arrival& arrival) {
  const std::scoped_lock lock(mutex_);
  arrival.connection->send(net::make_frame(proto::VERB_UNKNOWN, admission_for(arrival)));
  if (!servers_.empty() && arrival.certificate) {
    auto& connections = admitted_[arrival.connection->peer().volume];
    std::erase_if(connections, [](const auto& one) { return one.expired(); });
    connections.push_back(arrival.connection);
  }
}

void FrontDoor::redirect(const net::Arrival& arrival) {
  net::Connection& connection = *arrival.connection;
  const Result<std::string> holder =
      closing_ ? Result<std::string>("") : site_.locate(connection.peer().volume);
  if (!holder && holder.error().code != EAGAIN) {
    turn_away(connection, holder.error());
    return;
  }
  const std::scoped_lock lock(mutex_);
  proto::Admission admission = admission_for(arrival);
  admission.set_elsewhere(true);
  admission.set_holder(holder.value_or(""));
  send_away(connection, net::make_frame(proto::VERB_UNKNOWN, admission));
}

bool FrontDoor::post(std::function<void()> work) {
  if (posted_ >= kMostPosted) {
    return false;
  }
  ++posted_;
  slow_work_.post([this, work = std::move(work)] {
    work();
    --posted_;
  });
  return true;
}

void FrontDoor::receive_guest(const net::Arrival& arrival) {
  welcome(arrival);
  arrival.connection->start(
      {.on_frame = [weak = weak_from_this(), arrival, asked = false](net::Frame request) mutable {
        const auto self = weak.lock();
        // A guest gets one request, which bounds the work that it can cause.
        if (!self || std::exchange(asked, true)) {
          arrival.connection->close();
          return;
        }
        self->serve_guest(arrival, std::move(request));
      }});
}

void FrontDoor::serve_guest(const net::Arrival& arrival, net::Frame request) {
  if (arrival.certificate) {
    arrival.connection->send(make_answer(request, registrar_.renew(request, *arrival.certificate)));
    return;
  }
  const net::Frame busy = make_answer(request, fail(EAGAIN, "the server is busy; try to join again"));
  if (!post([this, connection = arrival.connection, request = std::move(request)] {
        const Result<net::Certificate> certificate = registrar_.enrol(request, connection->peer().address);
        // No client has an empty id.
        if (const std::scoped_lock lock(mutex_);
            !certificate && BootClock::now() > refusal_noted_at_[""] + kStrangerGap) {
          refusal_noted_at_[""] = BootClock::now();
          audit_.record("enrol.refuse", {{"address", connection->peer().address},
                                         {"reason", certificate.error().describe()}});
        }
        connection->send(make_answer(request, certificate));
      })) {
    arrival.connection->send(busy);
  }
}

}  // namespace hither::server
