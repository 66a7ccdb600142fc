#pragma once

#include <functional>
#include <string>
#include <vector>

#include "chunk/key_wrap.h"
#include "client/options.h"
#include "client/profile.h"
#include "net/frame.h"

namespace hither::client {

/// Gets a volume's key from its server and a passphrase. It remembers on this machine which key a volume has,
/// so that the server can neither swap it nor later call the volume plain. Not thread-safe.
class Keyring {
 public:
  /// Sends a request and returns its reply. It may send it more than once.
  using Exchange = std::function<Result<net::Frame>(const net::Frame&)>;

  /// A mistake in a new passphrase would lose the data, so a person should then be asked twice.
  using Ask = std::function<Result<chunk::Secret>(bool is_new)>;

  /// For the profile of that name.
  Keyring(const Folders& folders, std::string name, const Profile& profile, Exchange exchange);

  /// `marks` are the files that remember the key.
  Keyring(std::string name, std::vector<std::string> marks, Exchange exchange,
          const chunk::WrapCost& cost = {});

  /// Null for a plain volume, which costs no request. Makes the key if there is none yet. `encryption` is
  /// what the server says. ENOKEY without `ask`, and EKEYREJECTED for a wrong passphrase.
  [[nodiscard]] Result<VolumeKey> unlock(std::uint32_t encryption, const Ask& ask) const;

  /// Wraps the same key anew. Durable on return.
  [[nodiscard]] Result<void> change_passphrase(std::uint32_t encryption, const Ask& ask_old,
                                               const Ask& ask_new) const;

  /// ENOKEY unless the server still has this key. One restored from before the key was made has none or
  /// another, and what was sealed with this one could then never be read.
  [[nodiscard]] static Result<void> confirm(const chunk::Key& key, const Exchange& exchange);

  /// Whether this machine has ever unlocked the volume.
  [[nodiscard]] bool remembers_key() const;

  /// For a caller that was given a passphrase, and so must not go on with a plain volume.
  [[nodiscard]] Failure not_encrypted() const;

 private:
  /// What the server holds.
  struct Held {
    std::string wrapped;  ///< Empty until a client has made the key.
    std::string fingerprint;
    bool may_swap = false;
  };

  [[nodiscard]] Result<Held> fetch(std::uint32_t encryption) const;
  [[nodiscard]] Result<Held> swap(const Held& expected, const std::string& wrapped,
                                  const chunk::Key& key) const;
  [[nodiscard]] static Result<Held> held_in(const Result<net::Frame>& reply);
  [[nodiscard]] Result<chunk::Key> make(const Held& none, const Ask& ask) const;
  [[nodiscard]] Result<chunk::Key> open(const Held& held, const Ask& ask) const;
  [[nodiscard]] Result<chunk::Key> unwrap(const Held& held, const chunk::Secret& passphrase) const;

  /// An empty fingerprint stands for no key.
  [[nodiscard]] Result<void> check_marks(std::string_view fingerprint) const;
  void remember(const chunk::Key& key) const;

  std::string name_;
  std::vector<std::string> marks_;
  Exchange exchange_;
  chunk::WrapCost cost_;
};

}  // namespace hither::client
