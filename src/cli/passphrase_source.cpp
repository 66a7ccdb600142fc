#include "cli/passphrase_source.h"

#include <fcntl.h>
#include <fmt/core.h>
#include <unistd.h>

#include <cstdlib>

#include "base/bytes.h"
#include "base/file.h"
#include "cli/passphrase_prompt.h"
#include "cli/terminal.h"
#include "sdk/failure.h"

namespace hither::cli {
namespace {

constexpr std::string_view kByteOrderMark = "\xef\xbb\xbf";

Result<chunk::Secret> checked(std::string_view passphrase, std::string_view origin) {
  if (passphrase.empty()) {
    return fail(EINVAL, fmt::format("the passphrase {} is empty; give one that is not", origin));
  }
  if (passphrase.size() > kLongestPassphrase) {
    return fail(EINVAL, fmt::format("the passphrase {} is longer than {} bytes; give a shorter one", origin,
                                    kLongestPassphrase));
  }
  return chunk::Secret(passphrase);
}

/// It may be a pipe. No buffer but the secret's own sees the bytes.
Result<chunk::Secret> read_passphrase(const std::string& path) {
  const Descriptor file(open(path.c_str(), O_RDONLY | O_CLOEXEC));
  chunk::Secret buffer(2 * kLongestPassphrase);
  std::size_t filled = 0;
  for (ssize_t got = 1; got != 0 && filled < buffer.room().size(); filled += static_cast<std::size_t>(got)) {
    got = file ? TEMP_FAILURE_RETRY(read(file.get(), &buffer.room()[filled], buffer.room().size() - filled))
               : -1;
    if (got < 0) {
      const Error cause{.code = errno};
      return fail(cause.code,
                  fmt::format("cannot read the passphrase from {} ({}); name a file that holds it",
                              printable(path), cause.describe()));
    }
  }
  std::string_view text = buffer.view().substr(0, filled);
  if (text.starts_with("\xff\xfe") || text.starts_with("\xfe\xff")) {
    return fail(EINVAL,
                fmt::format("the passphrase in {} is in UTF-16; save the file as UTF-8", printable(path)));
  }
  text.remove_prefix(text.starts_with(kByteOrderMark) ? kByteOrderMark.size() : 0);
  return checked(text.substr(0, text.find_last_not_of("\r\n") + 1), "in " + printable(path));
}

/// Also wipes it where /proc shows it.
std::optional<chunk::Secret> take_variable(const std::string& name) {
  char* const value = secure_getenv(name.c_str());
  if (value == nullptr) {
    return std::nullopt;
  }
  chunk::Secret secret = chunk::Secret::take({value, std::strlen(value)});
  unsetenv(name.c_str());  // NOLINT(concurrency-mt-unsafe): no thread has started.
  return secret;
}

}  // namespace

Result<PassphraseSource> PassphraseSource::find(const std::string& file) {
  take_variable("HITHER_NEW_PASSPHRASE");
  return find({.flag = "--passphrase-file", .variable = "HITHER_PASSPHRASE", .noun = "Passphrase"}, file);
}

Result<PassphraseSource> PassphraseSource::find_new(const std::string& file) {
  return find(
      {.flag = "--new-passphrase-file", .variable = "HITHER_NEW_PASSPHRASE", .noun = "New passphrase"}, file);
}

Result<PassphraseSource> PassphraseSource::find(Names names, const std::string& file) {
  const std::optional<chunk::Secret> value = take_variable(names.variable);
  const std::optional<chunk::Secret> path = take_variable(names.variable + "_FILE");
  const bool has_path = path && !path->view().empty();
  PassphraseSource source(std::move(names));
  if (!file.empty()) {
    HITHER_ASSIGN(chunk::Secret passphrase, read_passphrase(file));
    source.given_.emplace(std::move(passphrase));
    source.insists_ = true;
  } else if (value && (!value->view().empty() || !has_path)) {
    source.given_.emplace(checked(value->view(), "in " + source.names_.variable));
  } else if (has_path) {
    source.given_.emplace(read_passphrase(std::string(path->view())));
  }
  return source;
}

Result<chunk::Secret> PassphraseSource::get(const std::string& volume, bool is_new) {
  if (!given_) {
    insists_ = true;
    return given_.emplace(ask(volume, is_new));
  }
  return *given_;
}

Result<chunk::Secret> PassphraseSource::ask(const std::string& volume, bool is_new) const {
  const Result<chunk::Secret> typed = prompt_for_secret(
      fmt::format("{} for '{}'{}: ", names_.noun, volume, is_new ? " (without it the files are lost)" : ""));
  if (!typed && typed.error().code == ENOTTY) {
    return fail(ENOKEY, fmt::format("the volume '{}' is encrypted, and there is no terminal to ask on; give "
                                    "the passphrase with {} FILE or in {}",
                                    volume, names_.flag, names_.variable));
  }
  HITHER_TRY(typed);
  HITHER_ASSIGN(chunk::Secret passphrase, checked(typed->view(), "that was typed"));
  if (is_new) {
    HITHER_ASSIGN(const chunk::Secret again, prompt_for_secret("The same again: "));
    if (again.view() != passphrase.view()) {
      return fail(EINVAL, "the two passphrases differ, so nothing was changed; try again");
    }
  }
  return passphrase;
}

void PassphraseSource::warn_of_plain(const std::string& volume) const {
  if (given_ && *given_) {
    tell(
        fmt::format("the environment gives a passphrase, but the volume '{}' is not encrypted, so its server "
                    "sees what is written to it",
                    volume));
  }
}

void PassphraseSource::forget() {
  if (given_ && *given_) {
    **given_ = chunk::Secret();
  }
}

Result<sdk::Volume> connect_for_content(const std::string& name, const std::string& passphrase_file,
                                        sdk::Options options) {
  HITHER_ASSIGN(PassphraseSource source, PassphraseSource::find(passphrase_file));
  if (source.insists()) {
    HITHER_ASSIGN(const chunk::Secret passphrase, source.get(name, /*is_new=*/false));
    options.passphrase.reserve(kLongestPassphrase);  // On the heap, so that moving it leaves no copy.
    options.passphrase = passphrase.view();
  }
  options.ask_passphrase = [&](bool is_new) -> sdk::Result<std::string> {
    HITHER_ASSIGN(const chunk::Secret passphrase, source.get(name, is_new));
    return std::string(passphrase.view());
  };
  HITHER_ASSIGN(sdk::Volume volume, sdk::Volume::connect(name, std::move(options)));
  if (!volume.is_encrypted()) {
    source.warn_of_plain(name);
  }
  return volume;
}

}  // namespace hither::cli
