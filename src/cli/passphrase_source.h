#pragma once

#include <optional>
#include <string>

#include "base/result.h"
#include "chunk/secret.h"
#include "hither/volume.h"

namespace hither::cli {

/// Where a command gets a passphrase: the file of its flag, else the environment, else the terminal.
class PassphraseSource {
 public:
  struct Names {
    std::string flag;
    std::string variable;  ///< With "_FILE" it names a file.
    std::string noun;      ///< In a prompt.
  };

  /// These read what has been given, and take their variables out of the environment, which children would
  /// inherit. No thread may have started. `file` is the flag's value, or empty.
  static Result<PassphraseSource> find(const std::string& file);
  static Result<PassphraseSource> find_new(const std::string& file);

  /// What was given, or else what is typed now: twice if `is_new`. Never empty.
  Result<chunk::Secret> get(const std::string& volume, bool is_new);

  /// Whether get() would prompt.
  [[nodiscard]] bool must_ask() const { return !given_; }

  /// Whether it was meant for this very volume, which then must not be plain. A variable may be for others.
  [[nodiscard]] bool insists() const { return insists_; }

  /// Tells the user if a variable gave a passphrase, and the volume has turned out to be plain.
  void warn_of_plain(const std::string& volume) const;

  /// Wipes it.
  void forget();

 private:
  explicit PassphraseSource(Names names) : names_(std::move(names)) {}
  static Result<PassphraseSource> find(Names names, const std::string& file);
  [[nodiscard]] Result<chunk::Secret> ask(const std::string& volume, bool is_new) const;

  Names names_;
  std::optional<Result<chunk::Secret>> given_;  ///< A variable's fault counts only once it is needed.
  bool insists_ = false;
};

/// Connects for a command that moves content. No thread may have started.
Result<sdk::Volume> connect_for_content(const std::string& name, const std::string& passphrase_file,
                                        sdk::Options options = {});

}  // namespace hither::cli
