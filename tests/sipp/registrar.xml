<?xml version="1.0" encoding="UTF-8"?>
<!-- Challenges a REGISTER, then accepts it. Refuses a SUBSCRIBE. Keys: scscf (a URI), expires. -->
<scenario name="registrar">
  <recv request="SUBSCRIBE" optional="true" next="refuse"/>
  <recv request="REGISTER"/>
  <send><![CDATA[
    SIP/2.0 401 Unauthorized
    [last_Via:]
    [last_From:]
    [last_To:];tag=[pid]-[call_number]
    [last_Call-ID:]
    [last_CSeq:]
    WWW-Authenticate: Digest realm="lab", nonce="bm9uY2U=", ck="11111111111111111111111111111111", ik="22222222222222222222222222222222", algorithm=MD5
    Content-Length: 0
  ]]></send>
  <recv request="REGISTER">
    <action>
      <ereg regexp="integrity-protected=.ip-assoc-" search_in="hdr" header="Authorization:" check_it="true" assign_to="seen"/>
      <ereg regexp="sip:.+@.+;lr" search_in="hdr" header="Path:" check_it="true" assign_to="seen"/>
      <ereg regexp="\+[0-9]+" search_in="hdr" header="To:" check_it="true" assign_to="number"/>
    </action>
  </recv>
  <send next="end"><![CDATA[
    SIP/2.0 200 OK
    [last_Via:]
    [last_From:]
    [last_To:];tag=[pid]-[call_number]
    [last_Call-ID:]
    [last_CSeq:]
    [last_Path:]
    [last_Contact:];expires=[expires]
    Service-Route: <[scscf];lr>
    P-Associated-URI: <sip:[$number]@lab.invalid>, <tel:[$number]>
    Content-Length: 0
  ]]></send>
  <label id="refuse"/>
  <send><![CDATA[
    SIP/2.0 489 Bad Event
    [last_Via:]
    [last_From:]
    [last_To:];tag=[pid]-[call_number]
    [last_Call-ID:]
    [last_CSeq:]
    Content-Length: 0
  ]]></send>
  <label id="end"/>
  <!-- Stays for a repeated request, and keeps the connection open for the last response. -->
  <timewait milliseconds="500"/>
  <Reference variables="seen"/>
</scenario>
