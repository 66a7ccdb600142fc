// The part of profile.h that talks to the server: joining, dialling and renewal.
#include <unistd.h>

#include <algorithm>
#include <condition_variable>
#include <mutex>
#include <thread>

#include "base/file.h"
#include "base/log.h"
#include "client/profile.h"
#include "client/server_finder.h"
#include "net/messages.h"
#include "proto/enrolment.pb.h"

namespace hither::client {
namespace {

constexpr std::size_t kMostServers = 32;

/// Servers that are no longer listed stay while there is room, since they may only be restarting.
std::vector<net::Address> merge_servers(const Profile& profile, const proto::Admission& admission) {
  std::vector<net::Address> heard = servers_in(admission);
  heard.insert(heard.end(), profile.others.begin(), profile.others.end());
  std::vector<net::Address> merged;
  for (const net::Address& one : heard) {
    if (one != profile.address && std::ranges::find(merged, one) == merged.end() &&
        merged.size() < kMostServers) {
      merged.push_back(one);
    }
  }
  return merged;
}

Result<net::Identity> ask_for_certificate(net::Line& line, net::Frame request, const net::Key& key) {
  HITHER_ASSIGN(const net::Frame reply, line.ask(std::move(request)));
  HITHER_ASSIGN(const auto certified, net::parse<proto::Certified>(reply));
  Result<net::Certificate> certificate = net::Certificate::from_pem(certified.certificate());
  if (!certificate || !certificate->is_for(key)) {
    return fail(EPROTO,
                "the server sent an unusable certificate; use the same release of Hither as the server");
  }
  return net::Identity{.key = key, .certificate = *std::move(certificate)};
}

/// Finds out before an invitation is spent.
Result<void> check_writable(const std::string& folder) {
  HITHER_TRY(make_folders(folder));
  const std::string probe = folder + ".probe";
  HITHER_TRY(replace_file(probe, "probe"));
  unlink(probe.c_str());
  return {};
}

class Dialler {
 public:
  Dialler(Folders folders, std::string name, Profile profile, DialOptions options, net::Transport transport)
      : folders_(std::move(folders)),
        name_(std::move(name)),
        options_(std::move(options)),
        finder_(transport, folders_.state.empty() ? "" : folders_.state + "/servers"),
        current_(make_current(std::move(profile))),
        renewer_([this](const std::stop_token& stop) { keep_renewing(stop); }) {}

  Result<Admitted> dial() {
    std::shared_ptr<const Current> current = refresh();
    HITHER_ASSIGN(Admitted admitted, enter_at_either_date(*current));
    Profile profile = current->profile;
    profile.others = merge_servers(profile, admitted.admission);
    if (!std::ranges::is_permutation(profile.others, current->profile.others)) {
      current = replace(current->profile, std::move(profile));
    }
    if (!admitted.admission.should_renew()) {
      return admitted;
    }
    HITHER_ASSIGN(const auto renewed, renew(admitted.line, current->profile));
    if (!admitted.admission.must_renew()) {
      return admitted;
    }
    HITHER_ASSIGN(Admitted again, enter_at_either_date(*renewed));
    if (again.admission.must_renew()) {
      return fail(EKEYEXPIRED,
                  "the server refuses a certificate that it has just made; check the server's clock");
    }
    return again;
  }

 private:
  struct Current {
    Profile profile;
    net::TlsContext context;
  };

  [[nodiscard]] std::shared_ptr<const Current> make_current(Profile profile) const {
    net::TlsContext context = net::TlsContext::for_client(profile.identity, profile.authority, options_.tls);
    return std::make_shared<const Current>(std::move(profile), std::move(context));
  }

  /// If the calendar has jumped, the date as it would be without the jump will do too, so that a mount keeps
  /// its leases.
  Result<Admitted> enter_at_either_date(const Current& current) {
    const auto uptime = std::chrono::floor<std::chrono::seconds>(BootClock::now().time_since_epoch());
    const net::WallTime now = options_.clock();
    std::vector<net::Address> known = current.profile.others;
    known.insert(known.begin(), current.profile.address);
    Result<Admitted> admitted = finder_.find(known, current.context, now);
    std::unique_lock lock(mutex_);
    const std::optional<net::WallTime> booted = booted_ = admitted ? now - uptime : booted_;
    lock.unlock();
    if (!admitted && admitted.error().code == EKEYEXPIRED && booted) {
      return finder_.find(known, current.context, *booted + uptime);
    }
    return admitted;
  }

  /// Takes up a change to the file, unless the name has come to stand for another client.
  std::shared_ptr<const Current> refresh() {
    const std::string text = read_file(profile_path(folders_, name_)).value_or("");
    const std::scoped_lock lock(mutex_);
    if (std::exchange(stored_, text) != text) {
      if (Result<Profile> profile = load_profile(folders_, name_); profile && is_ours(*profile, *current_)) {
        current_ = make_current(*std::move(profile));
      }
    }
    return current_;
  }

  static bool is_ours(const Profile& profile, const Current& current) {
    return profile.authority == current.profile.authority &&
           profile.identity.certificate.is_for(current.profile.identity.key);
  }

  Result<std::shared_ptr<const Current>> renew(net::Line& line, const Profile& old) {
    Profile profile = old;
    HITHER_ASSIGN(profile.identity,
                  ask_for_certificate(line, net::make_frame(proto::VERB_RENEW), old.identity.key));
    return replace(old, std::move(profile));
  }

  std::shared_ptr<const Current> replace(const Profile& old, Profile profile) {
    // A file that has changed meanwhile holds a later join or renewal.
    if (const Result<Profile> stored = load_profile(folders_, name_);
        stored && stored->text() == old.text()) {
      if (const Result<void> saved = replace_file(profile_path(folders_, name_), profile.text()); !saved) {
        log::warn("a renewed certificate or a new server's address is only in memory: {}",
                  saved.error().describe());
      }
    }
    const std::shared_ptr<const Current> renewed = make_current(std::move(profile));
    const std::scoped_lock lock(mutex_);
    return current_ = renewed;
  }

  void keep_renewing(const std::stop_token& stop) {
    std::condition_variable_any stopped;
    while (true) {
      std::unique_lock lock(mutex_);
      if (stopped.wait_for(lock, stop, options_.renewal_interval, [&] { return stop.stop_requested(); })) {
        return;
      }
      lock.unlock();
      if (const Result<Admitted> admitted = dial(); !admitted) {
        log::debug("cannot ask whether the certificate is due: {}", admitted.error().describe());
      }
    }
  }

  const Folders folders_;
  const std::string name_;
  const DialOptions options_;
  ServerFinder finder_;
  std::mutex mutex_;
  std::string stored_;  ///< The file, when last read.
  std::shared_ptr<const Current> current_;
  std::optional<net::WallTime> booted_;  ///< By the last calendar that the server agreed with.
  std::jthread renewer_;
};

}  // namespace

Result<Profile> join(const Folders& folders, const net::Invitation& invitation, const std::string& name,
                     const net::WallClock& clock) {
  const std::string authority = to_hex(invitation.authority);
  const Result<Profile> earlier = load_profile(folders, name);
  if (!earlier && earlier.error().code != ENOENT) {
    return fail(earlier.error());
  }
  if (earlier && earlier->authority != authority) {
    return fail(EEXIST,
                fmt::format("'{}' already stands for another server; join with another --name, or remove {}",
                            name, profile_path(folders, name)));
  }
  HITHER_TRY(check_writable(profile_path(folders, "")));

  const net::Key key = earlier ? earlier->identity.key : net::Key::generate();
  proto::Enrol request;
  request.set_secret(invitation.secret);
  request.set_signing_request(key.signing_request());
  request.set_only_volume(earlier ? earlier->identity.certificate.holder().volume : "");
  HITHER_ASSIGN(Admitted admitted,
                ServerFinder().find({invitation.address},
                                    net::TlsContext::for_client(std::nullopt, authority), clock()));
  HITHER_ASSIGN(net::Identity identity,
                ask_for_certificate(admitted.line, net::make_frame(proto::VERB_ENROL, request), key));

  Profile profile{.address = invitation.address, .authority = authority, .identity = std::move(identity)};
  profile.others = merge_servers(profile, admitted.admission);
  HITHER_TRY(replace_file(profile_path(folders, name), profile.text()));
  return profile;
}

Result<net::Dial> make_dial(const Folders& folders, const std::string& name, const DialOptions& options) {
  HITHER_ASSIGN(Profile profile, load_profile(folders, name));
  HITHER_ASSIGN(const net::Transport transport,
                options.transport ? *options.transport : net::usual_transport());
  const auto dialler = std::make_shared<Dialler>(folders, name, std::move(profile), options, transport);
  return net::Dial([dialler]() -> Result<std::shared_ptr<net::Connection>> {
    HITHER_ASSIGN(Admitted admitted, dialler->dial());
    return std::move(admitted.line).into_connection(std::move(admitted.greeting));
  });
}

}  // namespace hither::client
