#include "cli/arguments/values.h"

#include "cli/quantities.h"
#include "net/authority.h"

namespace hither::cli {

CLI::Option* add_value(CLI::App& app, const std::string& flag, const char* kind, const char* help,
                       Take take) {
  const auto callback = [flag, take = std::move(take)](const std::string& value) {
    if (const Result<void> taken = take(value); !taken) {
      throw CLI::ValidationError(flag, taken.error().describe());
    }
  };
  return app.add_option_function<std::string>(flag, callback, help)->type_name(kind);
}

Take take_text(std::string& into) {
  return [&into](const std::string& value) -> Result<void> {
    into = value;
    return value.empty() ? fail(EINVAL, "it is empty; give it a value") : Result<void>();
  };
}

Take take_name(std::string& into) {
  return [&into](const std::string& value) {
    into = value;
    return net::check_name(value);
  };
}

Take take_size(std::uint64_t& into) {
  return [&into](const std::string& value) -> Result<void> {
    HITHER_ASSIGN(into, parse_size(value));
    return {};
  };
}

Take take_time(milliseconds least, milliseconds most, std::function<void(milliseconds)> store) {
  return [=, store = std::move(store)](const std::string& value) -> Result<void> {
    HITHER_ASSIGN(const milliseconds time, parse_duration(value));
    if (time < least || time > most) {
      return fail(EINVAL, fmt::format("'{}' is out of range; give a time from {} to {}", value,
                                      format_duration(least), format_duration(most)));
    }
    store(time);
    return {};
  };
}

Take take_either(const char* off, const char* on, bool& into) {
  return [=, &into](const std::string& value) -> Result<void> {
    into = value == on;
    if (value != on && value != off) {
      return fail(EINVAL, fmt::format("'{}' is not offered; use {} or {}", printable(value), off, on));
    }
    return {};
  };
}

Take take_switch(bool& into) { return take_either("off", "on", into); }

Take take_listen(net::Address& into) {
  return [&into](const std::string& value) -> Result<void> {
    HITHER_ASSIGN(into, net::parse_address(value, into.port));
    return {};
  };
}

Take take_advertised(std::optional<net::Address>& into) {
  return [&into](const std::string& value) -> Result<void> {
    HITHER_ASSIGN(into, net::parse_address(value, 0));
    return {};
  };
}

Take take_volume_path(VolumePath& into) {
  return [&into](const std::string& value) -> Result<void> {
    HITHER_ASSIGN(into, VolumePath::parse(value));
    return {};
  };
}

void add_data(CLI::App& app, std::string& into) {
  add_value(app, "--data", "DIR", "The server's folder", take_text(into))->required();
}

void add_json(CLI::App& app, bool& into) { app.add_flag("--json", into, "Print JSON"); }

void add_passphrase(CLI::App& app, std::string& into) {
  add_value(app, "--passphrase-file", "FILE", "For an encrypted volume (HITHER_PASSPHRASE, or a prompt)",
            take_text(into));
}

void add_no_tls(CLI::App& app, bool& into) {
  app.add_flag("--insecure-no-tls", into,
               "Send files in the clear, on a trusted LAN; both sides must say so");
}

}  // namespace hither::cli
