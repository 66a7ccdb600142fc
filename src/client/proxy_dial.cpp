// The part of proxy_route.h that makes a connection to one proxy.
#include "client/proxy_route.h"
#include "net/line.h"
#include "net/messages.h"
#include "proto/enrolment.pb.h"

namespace hither::client {
namespace {

/// A Line's errors speak of the server, and give the cause in brackets.
Failure bare_cause(const Error& error) {
  const std::size_t open = error.message.find('(');
  const std::size_t close = error.message.rfind(')');
  return fail(error.code, open < close && close != std::string::npos
                              ? error.message.substr(open + 1, close - open - 1)
                              : error.message);
}

}  // namespace

DialProxy make_proxy_dial(const Folders& folders, const std::string& name) {
  return [folders, name](const net::Address& address,
                         const std::stop_token& stop) -> Result<ProxyConnection> {
    HITHER_ASSIGN(const Profile profile, load_profile(folders, name));
    Result<net::Line> line =
        net::Line::open(address, net::TlsContext::for_client_of_proxy(profile.identity, profile.authority),
                        net::wall_time(), stop);
    const Result<net::Frame> first = line ? line->receive() : fail(line.error());
    if (!first) {
      return bare_cause(first.error());
    }
    HITHER_TRY(net::parse<proto::Admission>(*first));
    const Duration round_trip = line->round_trip();
    return ProxyConnection{.connection = std::move(*line).into_connection(), .round_trip = round_trip};
  };
}

}  // namespace hither::client
