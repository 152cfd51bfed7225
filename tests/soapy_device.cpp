// A SoapySDR device with no hardware and no real time, so that tests of it do not depend on speed.
//
// It receives what was sent to the file `air`, or else a ramp whose I is the sample's number and
// whose Q is the gain. Further arguments: `samples` (after which it only times out), `overflow_at`
// with `lost`, `report` (read, status or none), `stamps`, `fail_at`, `underflow_at`, `stuck`, and
// `log`, a file that lists what was asked of it.
#include <SoapySDR/Device.hpp>
#include <SoapySDR/Registry.hpp>

#include <algorithm>
#include <chrono>
#include <cmath>
#include <complex>
#include <fstream>
#include <stdexcept>
#include <thread>

namespace {

using Sample = std::complex<float>;
using SoapySDR::Kwargs;
using SoapySDR::Stream;
constexpr long long NEVER = 1LL << 60, LONGEST_TRANSFER = 1000, EPOCH_NS = 5'000'000'000;

class Bench : public SoapySDR::Device {
public:
    explicit Bench(Kwargs given) : arguments(std::move(given)) {
        if (arguments.count("unplugged")) throw std::runtime_error("no such serial number");
    }
    ~Bench() override { note("closed"); }

    size_t getNumChannels(int) const override { return 2; }
    std::vector<std::string> listAntennas(int, size_t) const override { return {"A", "B"}; }
    void setAntenna(int, size_t, const std::string &name) override { note("antenna " + name); }
    void setSampleRate(int, size_t, double asked) override { note("rate", rate = std::min(asked, 20e6)); }
    double getSampleRate(int, size_t) const override { return rate; }
    void setFrequency(int, size_t, double asked, const Kwargs &) override {
        if (asked > 6e9) throw std::runtime_error("it tunes up to 6 GHz");
        note("frequency", frequency = asked);
    }
    double getFrequency(int, size_t) const override { return frequency; }
    void setGain(int, size_t, double asked) override { note("gain", gain = std::min(asked, 60.0)); }
    double getGain(int, size_t) const override { return gain; }
    bool hasHardwareTime(const std::string &) const override { return true; }
    long long getHardwareTime(const std::string &) const override { return EPOCH_NS; }

    Stream *setupStream(int, const std::string &format, const std::vector<size_t> &channels,
                        const Kwargs &) override {
        if (format != "CF32") throw std::runtime_error("only CF32");
        note("channel", channels.at(0));
        return reinterpret_cast<Stream *>(this);
    }
    int activateStream(Stream *, int, long long, size_t) override { return note("active"), 0; }
    int deactivateStream(Stream *, int, long long) override { return note("inactive"), 0; }

    int readStream(Stream *, void *const *buffers, size_t most, int &flags, long long &time,
                   long microseconds) override {
        if (position >= number("fail_at", NEVER)) return SOAPY_SDR_STREAM_ERROR;
        if (position == number("overflow_at", NEVER)) {
            position += number("lost", 1);
            if (text("report", "read") == "read") return SOAPY_SDR_OVERFLOW;
            event = text("report", "") == "status" ? SOAPY_SDR_OVERFLOW : event;
        }
        long long count = std::min<long long>({(long long)most, LONGEST_TRANSFER, until("samples"),
                                               until("overflow_at")});
        if (position >= number("samples", NEVER)) count = 0;
        auto *samples = static_cast<Sample *>(buffers[0]);
        if (arguments.count("air")) {
            std::ifstream air(arguments["air"], std::ios::binary);
            air.seekg(position * sizeof(Sample)).read((char *)samples, count * sizeof(Sample));
            count = air.gcount() / sizeof(Sample);
        } else {
            for (long long i = 0; i < count; i++) samples[i] = Sample(position + i, gain);
            std::this_thread::sleep_for(std::chrono::milliseconds(1));
        }
        if (!count) return idle(microseconds);
        flags = number("stamps", 1) ? SOAPY_SDR_HAS_TIME : 0;
        time = EPOCH_NS + std::llround(position * 1e9 / rate);
        position += count;
        return count;
    }

    int writeStream(Stream *, const void *const *buffers, size_t most, int &flags, long long time,
                    long microseconds) override {
        if (arguments.count("stuck")) return idle(microseconds);
        if (flags & SOAPY_SDR_HAS_TIME) note("at", time);
        if (flags & SOAPY_SDR_END_BURST) note("end of burst");
        long long count = std::min<long long>({(long long)most, LONGEST_TRANSFER, until("underflow_at")});
        std::ofstream(text("air", ""), std::ios::binary | std::ios::app)
            .write((const char *)buffers[0], count * sizeof(Sample));
        position += count;
        if (position == number("underflow_at", NEVER)) event = SOAPY_SDR_UNDERFLOW;
        return count;
    }

    int readStreamStatus(Stream *, size_t &, int &, long long &, long) override {
        int reported = event;
        event = SOAPY_SDR_TIMEOUT;
        return reported;
    }

private:
    Kwargs arguments;
    double rate = 1, frequency = 0, gain = 0;
    long long position = 0;
    int event = SOAPY_SDR_TIMEOUT;

    std::string text(const std::string &key, const std::string &usual) const {
        return arguments.count(key) ? arguments.at(key) : usual;
    }
    long long number(const std::string &key, long long usual) const {
        return arguments.count(key) ? std::stoll(arguments.at(key)) : usual;
    }
    long long until(const std::string &key) const {
        return number(key, NEVER) > position ? number(key, NEVER) - position : NEVER;
    }
    void note(const std::string &line) const {
        std::ofstream(text("log", ""), std::ios::app) << line << "\n";
    }
    void note(const std::string &name, double value) const {
        note(name + " " + std::to_string(std::llround(value)));
    }
    static int idle(long microseconds) {
        std::this_thread::sleep_for(std::chrono::microseconds(microseconds));
        return SOAPY_SDR_TIMEOUT;
    }
};

SoapySDR::Registry registration(
    "bench", [](const Kwargs &given) { return SoapySDR::KwargsList{given}; },
    [](const Kwargs &given) -> SoapySDR::Device * { return new Bench(given); }, SOAPY_SDR_ABI_VERSION);

}  // namespace
