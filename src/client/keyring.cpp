#include "client/keyring.h"

#include <fmt/format.h>
#include <unistd.h>

#include <algorithm>

#include "base/file.h"
#include "base/log.h"
#include "net/messages.h"
#include "proto/keys.pb.h"

namespace hither::client {
namespace {

std::string mark_text(std::string_view fingerprint) { return to_hex(fingerprint) + "\n"; }

bool exists(const std::string& path) { return access(path.c_str(), F_OK) == 0; }

}  // namespace

// One mark goes with the client's own key, which no server can rename. The other serves all profiles of the
// volume.
Keyring::Keyring(const Folders& folders, std::string name, const Profile& profile, Exchange exchange)
    : Keyring(std::move(name),
              {fmt::format("{}/encrypted/{}", folders.config, profile.identity.key.id()),
               fmt::format("{}/encrypted/{}", folders.state,
                           to_hex(chunk::Digest::of(profile.volume_id()).view()))},
              std::move(exchange)) {}

Keyring::Keyring(std::string name, std::vector<std::string> marks, Exchange exchange,
                 const chunk::WrapCost& cost)
    : name_(std::move(name)), marks_(std::move(marks)), exchange_(std::move(exchange)), cost_(cost) {}

Result<VolumeKey> Keyring::unlock(std::uint32_t encryption, const Ask& ask) const {
  if (encryption == 0) {
    HITHER_TRY(check_marks({}));
    return VolumeKey();
  }
  if (!ask) {
    return fail(ENOKEY, fmt::format("the volume '{}' is encrypted; give its passphrase", name_));
  }
  HITHER_ASSIGN(const Held held, fetch(encryption));
  HITHER_ASSIGN(chunk::Key key, held.wrapped.empty() ? make(held, ask) : open(held, ask));
  remember(key);
  return std::make_shared<const chunk::Key>(std::move(key));
}

Result<void> Keyring::change_passphrase(std::uint32_t encryption, const Ask& ask_old,
                                        const Ask& ask_new) const {
  if (encryption == 0) {
    return fail(EINVAL,
                fmt::format("the volume '{}' is not encrypted, so it has no passphrase; make one that is "
                            "with 'hither volume create --encrypt'",
                            name_));
  }
  HITHER_ASSIGN(const Held held, fetch(encryption));
  if (held.wrapped.empty()) {
    return fail(ENOKEY, fmt::format("the volume '{}' has no passphrase yet; mount it to choose one", name_));
  }
  if (!held.may_swap) {
    return fail(EROFS, "this client may only read; change the passphrase from one that may write");
  }
  HITHER_ASSIGN(const chunk::Key key, open(held, ask_old));
  remember(key);
  HITHER_ASSIGN(const chunk::Secret passphrase, ask_new(/*is_new=*/true));
  HITHER_ASSIGN(const std::string wrapped, chunk::wrap_key(key, passphrase, cost_));
  const Result<Held> now = swap(held, wrapped, key);
  if (!now) {
    return fail(now.error().code,
                fmt::format("{} (keep both passphrases until you have seen which one works)",
                            now.error().describe()));
  }
  if (now->wrapped != wrapped) {
    return fail(
        ESTALE,
        fmt::format("another client has changed the passphrase of '{}' meanwhile; try again with that one",
                    name_));
  }
  return {};
}

Result<void> Keyring::confirm(const chunk::Key& key, const Exchange& exchange) {
  HITHER_ASSIGN(const Held held, held_in(exchange(net::make_frame(proto::VERB_VOLUME_KEY))));
  if (held.fingerprint != key.fingerprint().view()) {
    return fail(ENOKEY,
                "the volume has lost the key that it had, so its data has been replaced; connect again");
  }
  return {};
}

bool Keyring::remembers_key() const { return std::ranges::any_of(marks_, exists); }

Failure Keyring::not_encrypted() const {
  return fail(
      EINVAL,
      fmt::format("a passphrase was given, but the volume '{}' is not encrypted; leave the passphrase out, "
                  "or use a volume made with 'hither volume create --encrypt'",
                  name_));
}

Result<Keyring::Held> Keyring::fetch(std::uint32_t encryption) const {
  if (encryption != chunk::kEncryptionScheme) {
    return fail(
        ENOTSUP,
        fmt::format("the volume '{}' is encrypted by a newer release of Hither; upgrade Hither", name_));
  }
  HITHER_ASSIGN(Held held, held_in(exchange_(net::make_frame(proto::VERB_VOLUME_KEY))));
  HITHER_TRY(check_marks(held.wrapped.empty() ? "" : held.fingerprint));
  return held;
}

Result<Keyring::Held> Keyring::swap(const Held& expected, const std::string& wrapped,
                                    const chunk::Key& key) const {
  proto::SwapKey request;
  request.set_wrapped(wrapped);
  request.set_expected(expected.wrapped);
  request.set_proof(key.proof());
  return held_in(exchange_(net::make_frame(proto::VERB_VOLUME_KEY, request)));
}

Result<Keyring::Held> Keyring::held_in(const Result<net::Frame>& reply) {
  HITHER_TRY(reply);
  HITHER_ASSIGN(const auto held, net::parse<proto::KeyHeld>(*reply));
  return Held{
      .wrapped = held.key().wrapped(), .fingerprint = held.key().fingerprint(), .may_swap = held.may_swap()};
}

Result<chunk::Key> Keyring::make(const Held& none, const Ask& ask) const {
  if (!none.may_swap) {
    return fail(
        EROFS,
        fmt::format("the encrypted volume '{}' has no key yet, and this client may only read; mount it "
                    "once from a client that may write",
                    name_));
  }
  HITHER_ASSIGN(const chunk::Secret passphrase, ask(/*is_new=*/true));
  chunk::Key key = chunk::Key::generate();
  HITHER_ASSIGN(const std::string wrapped, chunk::wrap_key(key, passphrase, cost_));
  HITHER_ASSIGN(const Held now, swap(none, wrapped, key));
  if (now.wrapped != wrapped) {
    return unwrap(now, passphrase);  // Another client was first.
  }
  return key;
}

Result<chunk::Key> Keyring::open(const Held& held, const Ask& ask) const {
  HITHER_ASSIGN(const chunk::Secret passphrase, ask(/*is_new=*/false));
  return unwrap(held, passphrase);
}

Result<chunk::Key> Keyring::unwrap(const Held& held, const chunk::Secret& passphrase) const {
  Result<chunk::Key> key = chunk::unwrap_key(held.wrapped, passphrase);
  if (!key && key.error().code == EKEYREJECTED) {
    return fail(
        EKEYREJECTED,
        fmt::format("wrong passphrase for the volume '{}'; try again with the one that it was last given, or "
                    "after a restore the one that it had at the backup",
                    name_));
  }
  if (key) {
    // The fingerprint beside the wrapping was only the server's word.
    HITHER_TRY(check_marks(key->fingerprint().view()));
  }
  return key;
}

Result<void> Keyring::check_marks(std::string_view fingerprint) const {
  std::vector<std::string> contradicted;
  for (const std::string& mark : marks_) {
    if (exists(mark) && read_file(mark).value_or("") != mark_text(fingerprint)) {
      contradicted.push_back(mark);
    }
  }
  if (contradicted.empty()) {
    return {};
  }
  return fail(
      EPERM, fmt::format(
                 "this machine knows the volume '{}' as encrypted, but its server now offers {} key; ask its "
                 "operator why, and only if you trust the answer remove {}",
                 name_, fingerprint.empty() ? "no" : "another", fmt::join(contradicted, " and ")));
}

void Keyring::remember(const chunk::Key& key) const {
  Result<void> written;
  for (const std::string& mark : marks_) {
    if (!exists(mark)) {
      written = make_folders(mark.substr(0, mark.rfind('/')));
      written = written ? replace_file(mark, mark_text(key.fingerprint().view())) : written;
    }
  }
  if (!written && !remembers_key()) {
    log::warn("cannot remember that the volume '{}' is encrypted: {}", name_, written.error().describe());
  }
}

}  // namespace hither::client
