#include "server/front_door.h"

#include "base/log.h"
#include "net/messages.h"
#include "proto/enrolment.pb.h"

namespace hither::server {
namespace {

constexpr std::size_t kMostEnrolments = 1024;

Error lapsed() {
  return {.code = EACCES,
          .message =
              "this client's certificate expired over a year ago; run 'hither join' with a new invitation "
              "and the same --name, which keeps unsent work"};
}

net::Frame make_admission(const net::Arrival& arrival) {
  proto::Admission admission;
  admission.set_should_renew(arrival.certificate && arrival.standing != net::Standing::kGood);
  admission.set_must_renew(arrival.certificate && arrival.standing == net::Standing::kExpired);
  return net::make_frame(proto::VERB_UNKNOWN, admission);
}

net::Frame make_answer(const net::Frame& request, const Result<net::Certificate>& certificate) {
  if (!certificate) {
    return net::make_failure(request, certificate.error());
  }
  proto::Certified certified;
  certified.set_certificate(certificate->pem());
  return net::make_reply(request, certified);
}

/// The client hangs up once it has read why. Closing first would drop the reason.
void turn_away(net::Connection& connection, const Error& reason) {
  // All the connections of a retired volume come back at once, and their refusal is no news.
  log::write(reason.code == net::kRetired ? log::Level::kDebug : log::Level::kWarn,
             fmt::format("refused {}: {}", connection.peer().address, reason.message));
  connection.send(net::make_failure({}, reason));
  connection.start({.on_frame = [&connection](const net::Frame&) { connection.close(); }});
}

}  // namespace

void FrontDoor::receive(const net::Arrival& arrival) {
  net::Connection& connection = *arrival.connection;
  if (!arrival.certificate || arrival.standing == net::Standing::kExpired) {
    receive_guest(arrival);
    return;
  }
  if (arrival.standing == net::Standing::kLapsed) {
    turn_away(connection, lapsed());
    return;
  }
  const auto on_renewal = [weak = weak_from_this(), certificate = *arrival.certificate](
                              net::Connection& asker, const net::Frame& request) {
    if (const auto self = weak.lock()) {
      asker.send(make_answer(request, self->renew(request, certificate)));
    }
  };
  const Result<void> admitted = admit_(connection.peer().volume, [&](Volume& volume) {
    connection.send(make_admission(arrival));
    volume.attach(arrival.connection, on_renewal);
  });
  if (!admitted) {
    turn_away(connection, admitted.error());
  }
}

void FrontDoor::receive_guest(const net::Arrival& arrival) {
  arrival.connection->send(make_admission(arrival));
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
    arrival.connection->send(make_answer(request, renew(request, *arrival.certificate)));
  } else if (enrolments_ >= kMostEnrolments) {
    arrival.connection->send(make_answer(request, fail(EAGAIN, "the server is busy; try to join again")));
  } else {
    ++enrolments_;
    disk_work_.post([this, connection = arrival.connection, request = std::move(request)] {
      connection->send(make_answer(request, enrol(request, connection->peer().address)));
      --enrolments_;
    });
  }
}

Result<net::Certificate> FrontDoor::enrol(const net::Frame& request, const std::string& address) const {
  if (request.verb != proto::VERB_ENROL) {
    return fail(EACCES, "this client has no certificate; run 'hither join' first");
  }
  HITHER_ASSIGN(const auto message, net::parse<proto::Enrol>(request));
  HITHER_ASSIGN(const net::Key key, net::Key::from_signing_request(message.signing_request()));
  HITHER_ASSIGN(const net::Rights rights, invitations_.redeem(message.secret(), message.only_volume(),
                                                              clock_(), [this](const std::string& volume) {
                                                                return admit_(volume, [](Volume&) {});
                                                              }));
  log::info("client {} at {} joined the volume '{}'", key.id(), address, rights.volume);
  return authority_.certify_client(key, rights, clock_());
}

Result<net::Certificate> FrontDoor::renew(const net::Frame& request, const net::Certificate& old) const {
  const net::WallTime now = clock_();
  const net::Standing standing = old.standing(now);
  if (standing == net::Standing::kLapsed) {
    return fail(lapsed());
  }
  if (request.verb != proto::VERB_RENEW) {
    return standing == net::Standing::kExpired
               ? fail(EACCES, "this client's certificate has expired; renew it first")
               : fail(ENOSYS, "the server does not know this request; upgrade Hither on the server");
  }
  const net::Peer holder = old.holder();
  return authority_.certify_client(
      old.public_key(), {.volume = holder.volume, .folder = holder.folder, .read_only = holder.read_only},
      now);
}

}  // namespace hither::server
