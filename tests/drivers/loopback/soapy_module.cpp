// A SoapySDR module that forwards every call over a Unix socket to soapy_device.py.
//
// A message is two 32-bit lengths, tab-separated fields, and samples as (channel, sample) CF32.
// A request's first field names the call; a reply's is "ok" or "error".

#include <SoapySDR/Device.hpp>
#include <SoapySDR/Registry.hpp>

#include <sys/socket.h>
#include <sys/un.h>
#include <unistd.h>

#include <cstdint>
#include <cstdlib>
#include <cstring>
#include <memory>
#include <mutex>
#include <sstream>
#include <stdexcept>

namespace {

using SoapySDR::Kwargs;
using SoapySDR::Range;
using SoapySDR::RangeList;
using SoapySDR::Stream;
using Text = const std::string &;
using Names = std::vector<std::string>;

constexpr size_t SAMPLE_BYTES = sizeof(std::complex<float>);

struct Reply {
    Names fields;
    std::string samples;

    double number(size_t index = 0) const { return std::stod(fields.at(index)); }
    long long integer(size_t index = 0) const { return std::stoll(fields.at(index)); }
    Range range(size_t at = 0) const { return Range(number(at), number(at + 1), number(at + 2)); }
    RangeList ranges() const {
        RangeList list;
        for (size_t at = 0; at < fields.size(); at += 3) list.push_back(range(at));
        return list;
    }
};

struct Handle {
    int direction;
    size_t channels;
};

const Handle &handle(Stream *stream) { return *reinterpret_cast<Handle *>(stream); }

class Loopback : public SoapySDR::Device {
public:
    explicit Loopback(Text path) : socket_(socket(AF_UNIX, SOCK_STREAM, 0)) {
        sockaddr_un address{AF_UNIX, {}};
        path.copy(address.sun_path, sizeof address.sun_path - 1);
        if (connect(socket_, reinterpret_cast<sockaddr *>(&address), sizeof address) != 0) {
            close(socket_);
            throw std::runtime_error("nothing listens on " + path);
        }
    }
    ~Loopback() override { close(socket_); }

    std::string getHardwareKey() const override { return text("getHardwareKey"); }
    std::string getDriverKey() const override { return text("getDriverKey"); }
    Kwargs getHardwareInfo() const override {
        return SoapySDR::KwargsFromString(text("getHardwareInfo"));
    }
    void open(const Kwargs &args) { call("open", SoapySDR::KwargsToString(args)); }
    size_t getNumChannels(int d) const override { return call("getNumChannels", d).integer(); }

    Names listAntennas(int d, size_t c) const override { return call("listAntennas", d, c).fields; }
    void setAntenna(int d, size_t c, Text name) override { call("setAntenna", d, c, name); }
    std::string getAntenna(int d, size_t c) const override { return text("getAntenna", d, c); }

    bool hasGainMode(int d, size_t c) const override { return call("hasGainMode", d, c).integer(); }
    void setGainMode(int d, size_t c, bool on) override { call("setGainMode", d, c, on); }
    bool getGainMode(int d, size_t c) const override { return call("getGainMode", d, c).integer(); }

    Range getGainRange(int d, size_t c) const override { return call("getGainRange", d, c).range(); }
    void setGain(int d, size_t c, double db) override { call("setGain", d, c, db); }
    double getGain(int d, size_t c) const override { return call("getGain", d, c).number(); }

    RangeList getFrequencyRange(int d, size_t c) const override {
        return {call("getFrequencyRange", d, c).range()};
    }
    void setFrequency(int d, size_t c, double hz, const Kwargs &) override {
        call("setFrequency", d, c, hz);
    }
    double getFrequency(int d, size_t c) const override { return call("getFrequency", d, c).number(); }

    RangeList getSampleRateRange(int d, size_t c) const override {
        return call("getSampleRateRange", d, c).ranges();
    }
    void setSampleRate(int d, size_t c, double hz) override { call("setSampleRate", d, c, hz); }
    double getSampleRate(int d, size_t c) const override { return call("getSampleRate", d, c).number(); }

    RangeList getBandwidthRange(int d, size_t c) const override {
        return {call("getBandwidthRange", d, c).range()};
    }
    void setBandwidth(int d, size_t c, double hz) override { call("setBandwidth", d, c, hz); }
    double getBandwidth(int d, size_t c) const override { return call("getBandwidth", d, c).number(); }

    void setMasterClockRate(double hz) override { call("setMasterClockRate", hz); }
    double getMasterClockRate() const override { return call("getMasterClockRate").number(); }
    Names listClockSources() const override { return call("listClockSources").fields; }
    void setClockSource(Text source) override { call("setClockSource", source); }
    std::string getClockSource() const override { return text("getClockSource"); }

    Names listTimeSources() const override { return call("listTimeSources").fields; }
    void setTimeSource(Text source) override { call("setTimeSource", source); }
    std::string getTimeSource() const override { return text("getTimeSource"); }

    bool hasHardwareTime(Text what) const override { return call("hasHardwareTime", what).integer(); }
    long long getHardwareTime(Text what) const override { return call("getHardwareTime", what).integer(); }
    void setHardwareTime(long long ns, Text what) override { call("setHardwareTime", ns, what); }
    void setCommandTime(long long ns, Text) override { call("setCommandTime", ns); }

    Names listSensors() const override { return call("listSensors").fields; }
    std::string readSensor(Text key) const override { return text("readSensor", key); }
    Names listSensors(int d, size_t c) const override { return call("listChannelSensors", d, c).fields; }
    std::string readSensor(int d, size_t c, Text key) const override {
        return text("readChannelSensor", d, c, key);
    }

    Names listGPIOBanks() const override { return call("listGPIOBanks").fields; }
    void writeGPIODir(Text bank, unsigned bits, unsigned mask) override {
        call("writeGPIODir", bank, bits, mask);
    }
    void writeGPIO(Text bank, unsigned bits, unsigned mask) override { call("writeGPIO", bank, bits, mask); }
    unsigned readGPIO(Text bank) const override { return call("readGPIO", bank).integer(); }

    Stream *setupStream(int d, Text format, const std::vector<size_t> &channels, const Kwargs &) override {
        std::string list;
        for (size_t channel : channels) list += std::to_string(channel) + ",";
        call("setupStream", d, format, "[" + list + "]");
        return reinterpret_cast<Stream *>(new Handle{d, channels.size()});
    }
    void closeStream(Stream *stream) override {
        const int direction = handle(stream).direction;
        delete &handle(stream);
        call("closeStream", direction);
    }
    int activateStream(Stream *stream, int flags, long long ns, size_t count) override {
        return call("activateStream", handle(stream).direction, flags, ns, count).integer();
    }
    int deactivateStream(Stream *stream, int, long long) override {
        return call("deactivateStream", handle(stream).direction).integer();
    }

    int readStream(Stream *stream, void *const *buffers, size_t count, int &flags, long long &ns,
                   long timeout_us) override {
        const Reply reply = call("readStream", count, timeout_us);
        const size_t bytes = reply.samples.size() / handle(stream).channels;
        for (size_t c = 0; c < handle(stream).channels; c++)
            std::memcpy(buffers[c], reply.samples.data() + c * bytes, bytes);
        flags = reply.integer(1);
        ns = reply.integer(2);
        return reply.integer(0);
    }
    int writeStream(Stream *stream, const void *const *buffers, size_t count, int &flags, long long ns,
                    long) override {
        std::string samples;
        for (size_t c = 0; c < handle(stream).channels; c++)
            samples.append(static_cast<const char *>(buffers[c]), count * SAMPLE_BYTES);
        return exchange(join("writeStream", flags, ns), samples).integer();
    }
    int readStreamStatus(Stream *, size_t &, int &flags, long long &, long) override {
        const Reply reply = call("readStreamStatus");
        flags = reply.integer(1);
        return reply.integer(0);
    }

private:
    template <typename... Fields> static std::string join(const char *name, const Fields &...fields) {
        std::ostringstream out;
        out.precision(17);
        out << name;
        ((out << '\t' << fields), ...);
        return out.str();
    }
    template <typename... Fields> Reply call(const char *name, const Fields &...fields) const {
        return exchange(join(name, fields...), "");
    }
    template <typename... Fields> std::string text(const char *name, const Fields &...fields) const {
        return call(name, fields...).fields.at(0);
    }

    Reply exchange(Text fields, Text samples) const {
        const std::lock_guard<std::mutex> lock(mutex_);
        uint32_t lengths[2] = {uint32_t(fields.size()), uint32_t(samples.size())};
        send_all(std::string(reinterpret_cast<char *>(lengths), sizeof lengths) + fields + samples);
        std::memcpy(lengths, receive(sizeof lengths).data(), sizeof lengths);
        std::istringstream in(receive(lengths[0]));
        Reply reply{{}, receive(lengths[1])};
        std::string outcome;
        std::getline(in, outcome, '\t');
        for (std::string field; std::getline(in, field, '\t');) reply.fields.push_back(field);
        if (outcome != "ok") throw std::runtime_error(reply.fields.at(0));
        return reply;
    }
    void send_all(Text data) const {
        for (size_t done = 0; done < data.size();)
            done += moved(send(socket_, data.data() + done, data.size() - done, MSG_NOSIGNAL));
    }
    std::string receive(size_t size) const {
        std::string data(size, '\0');
        for (size_t done = 0; done < size;) done += moved(recv(socket_, &data[done], size - done, 0));
        return data;
    }
    static size_t moved(ssize_t result) {
        if (result > 0) return result;
        if (result < 0 && errno == EINTR) return 0;
        throw std::runtime_error("the device is gone");
    }

    const int socket_;
    mutable std::mutex mutex_;
};

// SoapySDR shares one object among equal results, so the socket's path must be among them.
SoapySDR::KwargsList find(const Kwargs &args) {
    if (!args.count("socket")) return {};
    return {{{"socket", args.at("socket")}}};
}

SoapySDR::Device *make(const Kwargs &args) {
    auto device = std::make_unique<Loopback>(args.at("socket"));
    device->open(args);
    return device.release();
}

const SoapySDR::Registry registry("hwsync_loopback", &find, &make, SOAPY_SDR_ABI_VERSION);

}  // namespace

// SoapyUHD has this from libuhd.
extern "C" int uhd_get_version_string(char *version, size_t size) {
    const char *chosen = std::getenv("LOOPBACK_UHD_VERSION");
    std::strncpy(version, chosen ? chosen : "4.3.0.0", size);
    return 0;
}
