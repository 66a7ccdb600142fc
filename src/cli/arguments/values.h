#pragma once

#include <fmt/format.h>

#include <CLI/App.hpp>
#include <CLI/Config.hpp>
#include <CLI/Formatter.hpp>
#include <charconv>
#include <chrono>
#include <optional>

#include "base/bytes.h"
#include "cli/command_line.h"
#include "cli/volume_path.h"
#include "net/address.h"

/// What the definitions of commands are made of. CLI11 stays inside this folder and command_line.cpp.
namespace hither::cli {

using std::chrono::milliseconds;
using Take = std::function<Result<void>(const std::string&)>;

/// A flag whose value `take` checks and stores.
CLI::Option* add_value(CLI::App& app, const std::string& flag, const char* kind, const char* help, Take take);

Take take_text(std::string& into);
Take take_name(std::string& into);
Take take_size(std::uint64_t& into);
Take take_time(milliseconds least, milliseconds most, std::function<void(milliseconds)> store);
Take take_either(const char* off, const char* on, bool& into);
Take take_switch(bool& into);
Take take_listen(net::Address& into);
Take take_advertised(std::optional<net::Address>& into);
Take take_volume_path(VolumePath& into);

template <typename Number>
Take take_number(Number least, Number most, Number& into) {
  return [=, &into](std::string_view value) -> Result<void> {
    const auto [end, error] = std::from_chars(value.begin(), value.end(), into);
    const bool in_range = into >= least && into <= most;
    if (error != std::errc() || end != value.end() || !in_range) {
      return fail(EINVAL, fmt::format("'{}' will not do; give a number from {} to {}", printable(value),
                                      least, most));
    }
    return {};
  };
}

void add_data(CLI::App& app, std::string& into);
void add_json(CLI::App& app, bool& into);
void add_passphrase(CLI::App& app, std::string& into);
void add_no_tls(CLI::App& app, bool& into);

/// A command may have a `const char* fault() const`: what is wrong with arguments that are each right by
/// themselves, or null.
template <typename Kind>
void add_command(CLI::App& parent, Parsed& parsed, const char* name, void (*define)(CLI::App&, Kind&),
                 const char* help) {
  CLI::App& app = *parent.add_subcommand(name, help);
  const auto command = std::make_shared<Kind>();
  define(app, *command);
  app.callback([&parsed, command] {
    if constexpr (requires { command->fault(); }) {
      if (const char* fault = command->fault()) {
        throw CLI::ValidationError(fault);
      }
    }
    parsed.choose(*command);
  });
}

// The groups of commands, in the order of the help.
void add_local_commands(CLI::App& app, Parsed& parsed);
void add_server_commands(CLI::App& app, Parsed& parsed);
void add_proxy_command(CLI::App& app, Parsed& parsed);
void add_mount_commands(CLI::App& app, Parsed& parsed);
void add_report_commands(CLI::App& app, Parsed& parsed);
void add_file_commands(CLI::App& app, Parsed& parsed);
void add_bench_commands(CLI::App& app, Parsed& parsed);

}  // namespace hither::cli
