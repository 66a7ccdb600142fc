#include <fmt/core.h>

#include <algorithm>

#include "cli/diagnosis.h"
#include "cli/quantities.h"
#include "client/profile.h"
#include "client/server_finder.h"
#include "net/messages.h"
#include "net/tls_context.h"

namespace hither::cli {
namespace {

using enum Diagnosis::Level;
using namespace std::chrono_literals;
using Calendar = std::chrono::system_clock;

constexpr std::string_view kSetClocks = "set the clocks of both machines, as with 'timedatectl set-ntp true'";

Diagnosis skipped(std::string_view check, const std::string& name) {
  return {.check = check, .subject = name, .level = kSkipped, .finding = "this needs the server's word"};
}

/// The server read its clock between the two times, so only what lies outside them counts.
Diagnosis diagnose_clock(const std::string& name, const proto::Admission& admission,
                         Calendar::time_point asked, Calendar::time_point answered) {
  if (admission.time_unix_ms() == 0) {
    return skipped("clock", name);
  }
  const Calendar::time_point there(std::chrono::milliseconds(admission.time_unix_ms()));
  const auto ahead =
      std::chrono::round<std::chrono::seconds>(std::min(std::max(there, asked), answered) - there);
  if (abs(ahead) < 2s) {
    return {.check = "clock", .subject = name, .finding = "it agrees with the server's"};
  }
  const auto shown = abs(ahead) < 10min ? abs(ahead) : std::chrono::round<std::chrono::minutes>(abs(ahead));
  return {.check = "clock",
          .subject = name,
          .level = abs(ahead) < 5min ? kWarning : kFailure,
          .finding = fmt::format("it is {} {} the server's, which misleads make and --at",
                                 format_duration(shown), ahead > 0s ? "ahead of" : "behind"),
          .advice = std::string(kSetClocks)};
}

Diagnosis diagnose_certificate(const std::string& name, const client::Profile& profile,
                               const proto::Admission& admission) {
  const net::Peer holder = profile.identity.certificate.holder();
  Diagnosis found{.check = "certificate",
                  .subject = name,
                  .finding = fmt::format("the server accepts it, for {} {}:{}",
                                         holder.read_only ? "reading" : "reading and writing",
                                         profile.volume_name(), holder.folder)};
  if (admission.must_renew()) {
    found.level = kWarning;
    found.finding = "it has expired, and can still be renewed";
    found.advice = fmt::format("use it once, as with 'hither ls {}:/', which renews it", name);
  }
  return found;
}

/// For a server that answers on TCP.
Diagnosis diagnose_transport(const std::string& name, const std::vector<net::Address>& known,
                             const net::TlsContext& context) {
  Diagnosis found{.check = "transport", .subject = name};
  const Result<net::Transport> chosen = net::usual_transport();
  if (!chosen) {
    return Diagnosis::of_error(found.check, name, chosen.error());
  }
  if (*chosen == net::Transport::kTcp) {
    found.finding = "HITHER_TRANSPORT chooses TCP, which gets through";
    return found;
  }
  auto admitted = client::ServerFinder(net::Transport::kAuto).find(known, context, net::wall_time());
  if (!admitted) {
    return Diagnosis::of_error(found.check, name, admitted.error());
  }
  const std::shared_ptr<net::Connection> connection = std::move(admitted->line).into_connection();
  if (connection->peer().carrier == "quic") {
    found.finding = "both TCP and QUIC get through";
    return found;
  }
  found.level = *chosen == net::Transport::kQuic ? kFailure : kWarning;
  found.finding = "TCP gets through, but QUIC does not";
  found.advice =
      fmt::format("open UDP on the way to {}, or set HITHER_TRANSPORT=tcp, as for --insecure-no-tls",
                  connection->peer().address);
  return found;
}

std::vector<Diagnosis> diagnose_failure(const std::string& name, const client::Profile& profile,
                                        const Error& error) {
  const Diagnosis answers{.check = "reach", .subject = name, .finding = profile.address.text() + " answers"};
  const Diagnosis refused = Diagnosis::of_error("certificate", name, error);
  if (error.code == EKEYEXPIRED) {
    return {answers,
            skipped("certificate", name),
            {.check = "clock",
             .subject = name,
             .level = kFailure,
             .finding = "it is days from the server's, whose certificate is not valid at this date",
             .advice = std::string(kSetClocks)}};
  }
  if (error.code == EACCES || error.code == net::kRevoked || error.code == net::kRetired) {
    return {answers, refused, skipped("clock", name)};
  }
  Diagnosis certificate = skipped("certificate", name);
  if (profile.identity.certificate.standing(net::wall_time()) == net::Standing::kLapsed) {
    certificate =
        Diagnosis::of_error("certificate", name,
                            {.message = "it expired too long ago to be renewed; join with a new invitation"});
  }
  Diagnosis reach = Diagnosis::of_error("reach", name, error);
  if (profile.address.is_loopback()) {
    reach.advice += ", or start a private server again with 'hither up MOUNTPOINT'";
  }
  return {reach, certificate, skipped("clock", name)};
}

}  // namespace

std::vector<Diagnosis> diagnose_server(const client::Folders& folders, const std::string& name) {
  const Result<client::Profile> profile = client::load_profile(folders, name);
  if (!profile) {
    return {Diagnosis::of_error("certificate", name, profile.error())};
  }
  std::vector<net::Address> known = profile->others;
  known.insert(known.begin(), profile->address);
  const net::TlsContext context = net::TlsContext::for_client(profile->identity, profile->authority);
  const Calendar::time_point asked = Calendar::now();
  const Result<client::Admitted> admitted = client::ServerFinder().find(known, context, net::wall_time());
  const Calendar::time_point answered = Calendar::now();
  if (!admitted) {
    return diagnose_failure(name, *profile, admitted.error());
  }
  const std::string server = known.size() == 1 ? known.front().text() : "the cluster's server for its volume";
  return {{.check = "reach",
           .subject = name,
           .finding = fmt::format("{} answers; connecting took {} ms", server, (answered - asked) / 1ms)},
          diagnose_certificate(name, *profile, admitted->admission),
          diagnose_clock(name, admitted->admission, asked, answered),
          diagnose_transport(name, known, context)};
}

}  // namespace hither::cli
