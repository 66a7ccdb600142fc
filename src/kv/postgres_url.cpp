#include "kv/postgres_url.h"

#include <libpq-fe.h>

#include <algorithm>
#include <charconv>
#include <map>
#include <memory>
#include <optional>

#include "kv/postgres.h"

namespace hither::kv {
namespace {

constexpr auto kNowhere = std::string_view::npos;

std::vector<std::string> split_at_commas(std::string_view list) {
  std::vector<std::string> parts(1);
  for (const char letter : list) {
    letter == ',' ? void(parts.emplace_back()) : parts.back().push_back(letter);
  }
  return parts;
}

bool is_digits(std::string_view text) { return text.find_first_not_of("0123456789") == kNowhere; }

bool has_sound_port(std::string_view host) {
  const std::size_t colon = host.find(':', host.starts_with('[') ? host.find(']') : 0);
  return colon == kNowhere || is_digits(host.substr(colon + 1));
}

/// Nothing if it is not certain where the password lies.
std::optional<std::string> without_secrets(std::string_view url) {
  if (!url.starts_with("postgresql://") && !url.starts_with("postgres://")) {
    return std::nullopt;
  }
  std::string shown(url.substr(0, url.find("//") + 2));
  url.remove_prefix(shown.size());
  if (const std::size_t at = url.rfind('@'); at != kNowhere) {
    if (url.find_first_of("@/?") != at) {
      return std::nullopt;
    }
    shown.append(url.substr(0, url.find_first_of(":@"))).push_back('@');
    url.remove_prefix(at + 1);
  }
  url = url.substr(0, url.find('?'));
  if (url.contains('=') ||
      !std::ranges::all_of(split_at_commas(url.substr(0, url.find('/'))), has_sound_port)) {
    return std::nullopt;
  }
  return shown.append(url);
}

Failure bad_url() {
  return fail(
      EINVAL,
      "the PostgreSQL URL is malformed or has an unknown parameter; write "
      "postgresql://USER:PASSWORD@HOST:PORT/DATABASE, with any @, /, ? or % inside a part as %40, %2F, "
      "%3F or %25");
}

Result<std::map<std::string, std::string>> read_settings(const std::string& text) {
  // libpq's own complaint would quote the URL.
  const std::unique_ptr<PQconninfoOption, decltype(&PQconninfoFree)> options(
      PQconninfoParse(text.c_str(), nullptr), &PQconninfoFree);
  if (!options) {
    return bad_url();
  }
  std::map<std::string, std::string> settings;
  for (const PQconninfoOption* option = options.get(); option->keyword != nullptr; ++option) {
    if (option->val != nullptr) {
      settings[option->keyword] = option->val;
    }
  }
  return settings;
}

}  // namespace

std::string redact(std::string_view url) { return without_secrets(url).value_or("postgresql://(malformed)"); }

Result<postgres::Url> postgres::parse_url(const std::string& text) {
  std::optional<std::string> shown = without_secrets(text);
  if (!shown) {
    return bad_url();
  }
  HITHER_ASSIGN(auto settings, read_settings(text));
  const auto take = [&](const std::string& name) {
    const auto setting = settings.extract(name);
    return setting ? setting.mapped() : std::string();
  };
  Url url{.shown = *std::move(shown)};

  const std::vector<std::string> names = split_at_commas(take("host"));
  const std::vector<std::string> addresses = split_at_commas(take("hostaddr"));
  const std::vector<std::string> ports = split_at_commas(take("port"));
  const std::size_t count = std::max(names.size(), addresses.size());
  for (const auto* list : {&names, &addresses, &ports}) {
    if (list->size() != 1 && list->size() != count) {
      return bad_url();
    }
  }
  for (std::size_t index = 0; index < count; ++index) {
    url.hosts.push_back({.name = names[index % names.size()],
                         .address = addresses[index % addresses.size()],
                         .port = ports[index % ports.size()]});
  }

  const std::string timeout = take("connect_timeout");
  if (!is_digits(timeout) || !std::ranges::all_of(ports, is_digits)) {
    return bad_url();
  }
  std::uint16_t seconds = 0;
  std::from_chars(timeout.data(), timeout.data() + timeout.size(), seconds);
  if (seconds != 0) {
    url.connect_timeout = std::chrono::seconds(seconds);
  }
  settings.try_emplace("target_session_attrs", "read-write");
  settings.try_emplace("fallback_application_name", "hither");
  url.settings.assign(settings.begin(), settings.end());
  return url;
}

}  // namespace hither::kv
