#include "base/log.h"

#include <spdlog/logger.h>
#include <spdlog/sinks/stdout_sinks.h>

#include <array>
#include <cstdlib>
#include <memory>

#include "base/text.h"

namespace hither::log {
namespace {

spdlog::level::level_enum to_spdlog(Level level) {
  constexpr std::array kLevels{spdlog::level::debug, spdlog::level::info, spdlog::level::warn,
                               spdlog::level::err};
  return kLevels.at(std::to_underlying(level));
}

spdlog::logger make_logger() {
  spdlog::logger made("hither", std::make_shared<spdlog::sinks::stderr_sink_mt>());
  made.set_pattern("%Y-%m-%d %H:%M:%S.%e %l: %v");
  if (const char* name = secure_getenv("HITHER_LOG")) {
    // spdlog reads a name that it does not know as "off", which would hide errors.
    const auto level = spdlog::level::from_str(name);
    made.set_level(level == spdlog::level::off && std::string_view(name) != "off" ? spdlog::level::info
                                                                                  : level);
  }
  return made;
}

spdlog::logger& logger() {
  static spdlog::logger instance = make_logger();
  return instance;
}

}  // namespace

bool enabled(Level level) { return logger().should_log(to_spdlog(level)); }

void write(Level level, std::string_view line) { logger().log(to_spdlog(level), one_line(line)); }

}  // namespace hither::log
